"""Tables as people save them: which column is the axis, the signal and the errors."""

import itertools
import warnings

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table
from scipy.io import savemat
from scipy.ndimage import gaussian_filter

import parvarpro as pv

RNG = np.random.default_rng(0)
T = 0.25 + 0.5 * np.arange(60)
E = np.round(0.5 + T**2 / 600, 4)
Y = np.round(100 * np.exp(-(((T - 12) / 5) ** 2)) + 20 + E * RNG.normal(size=60), 4)
OTHER = np.round(50 + 10 * np.sin(T) + RNG.normal(size=60), 4)
COLUMNS = {
    "t": T,
    "y": Y,
    "e": E,
    "o": OTHER,
    "i": np.arange(60),
    "w": ["ok", "cold day"] * 30,
    "c": np.full(60, 21.5),
    "_": [""] * 60,
    "v": E**2,
    "p": 1 / E**2,
    "%": 100 * E / Y,
    "m": 1000 * E,
    "2": 2 * E,
    "L": np.geomspace(0.1, 100, 60),
    "d": np.exp(-T / 9),
}


@pytest.fixture
def saved(tmp_path):
    def save(header, columns, separator=",", name=""):
        columns = [COLUMNS[each] if isinstance(each, str) else each for each in columns]
        rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
        (tmp_path / "a.csv").write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
        return f"{tmp_path / 'a.csv'}{name and ':'}{name}"

    return save


def assert_found(data, axis=T, signal=Y, errors=E):
    for found, expected in ((data.axis, axis), (data.signal, signal), (data.errors, errors)):
        assert (found is None) == (expected is None), data
        assert found is None or found == pytest.approx(expected), data
    assert data.weights == pytest.approx(np.ones(60) if errors is None else 1 / errors)


@pytest.mark.parametrize(
    "names",
    [
        ("wavelength", "flux", "error"),
        ("x", "y", "dy"),
        ("Time (ns)", "Counts", "Std. dev."),
        ("q", "I(q)", "sigma"),
        ("Zeit/s", "Spannung [V]", "Fehler [V]"),
        ("t [s]", "U [V]", "u(U) [V]"),
        ("field", "moment", "momentErr"),
    ],
)
def test_three_columns_in_any_order(saved, names):
    for order in itertools.permutations(range(3)):
        assert_found(pv.read_data(saved(",".join(names[at] for at in order), ["tye"[at] for at in order])))


@pytest.mark.parametrize("header", ["", "V1,V2,V3", "# counts versus time", "a,b,c\nV,V,V"])
def test_errors_without_a_heading_have_to_be_named(saved, header):
    for order in itertools.permutations("tye"):
        source, (signal, error) = saved(header, order), (order.index(each) + 1 for each in "ye")
        with pytest.raises(pv.InputError, match="cannot tell which column is the signal"):
            pv.read_data(source)
        if "a,b" not in header:
            with pytest.raises(pv.InputError, match="cannot tell whether this is the error"):
                pv.read_data(source, signal=signal)
        assert_found(pv.read_data(source, signal=signal, error=error))
        assert_found(pv.read_data(source, signal=signal, error="none"), errors=None)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("time,signal,error,note", "tyew"),
        ("sample,time,signal,error", "wtye"),
        (",time,signal,error", "itye"),
        ("index,time,temperature,counts,sd,comment", "itcye_"),
        (",flux,error", "tye"),
        ("wavelength,sky,sky_err,flux,flux_err", "tomye"),
        ("x,y,dx,dy", "tyme"),
        ("wave,flux,variance", "tyv"),
        ("wave,flux,ivar", "typ"),
        ("time,signal,error (%)", "ty%"),
        ("time,signal,error (2σ)", "ty2"),
        ("time,signal,error\ns,V,mV", "tym"),
        ("Run 7\n\ntime,signal,error\n[s],[-],[-]", "tye"),
        ("time,signal,error\n1/cm,1,1", "tye"),
        ("time,signal,error\nnm,,", "tye"),
        ("time,signal,error\n-,-,-", "tye"),
        ("shift,signal,error\ncm-1,10^-17 erg/s,10^-17 erg/s", "tye"),
        ("t,y,dy\ns,V,V\nfirst run,first run,first run", "tye"),
    ],
)
def test_further_columns_and_rows_of_units(saved, header, columns):
    assert_found(pv.read_data(saved(header, columns)))


@pytest.mark.parametrize(
    "header", ["# time flux err", "time flux err\n(s) (a.u.) (a.u.)", "q I dI\n1/nm 1/cm 1/cm", "t y dy\n- - -"]
)
def test_headers_between_spaces(saved, header):
    assert_found(pv.read_data(saved(header, "tye", "  ")))


@pytest.mark.parametrize(
    ("header", "columns", "axis", "signal"),
    [
        ("counts,time", "yt", "t", "y"),
        ("", "yt", "t", "y"),
        ("", "yL", "L", "y"),
        ("", "dt", "t", "d"),
        ("counts,time", "dL", "L", "d"),
        ("counts,nm", "yt", "t", "y"),
        ("", "ty", "t", "y"),
        ("", "Ld", "L", "d"),
        ("", "id", "i", "d"),
        ("x,y", "oL", "o", "L"),
        ("size,time", "tL", "t", "L"),
        ("time,position", "tL", "t", "L"),
        ("energy,sigma", "ty", "t", "y"),
        ("counts,probability", "id", "i", "d"),
        ("# Intensity scan", "ty", "t", "y"),
    ],
)
def test_two_columns(saved, header, columns, axis, signal):
    assert_found(pv.read_data(source := saved(header, columns)), COLUMNS[axis], COLUMNS[signal], None)
    with warnings.catch_warnings(record=True, action="always") as told:
        assert pv.read_array(source) == pytest.approx(COLUMNS[signal])
    assert [each.category for each in told] == [pv.DataWarning] * (columns[0] == signal)


def test_a_straight_line_is_no_picture(saved):
    line = 40 + T / 2 + 0.1 * np.random.default_rng(1).normal(size=60)
    for errors in (np.full(60, 0.1), E / 10):
        with pytest.raises(pv.InputError, match="error=column3"):
            pv.read_data(saved("", ["t", line, errors]))


def test_a_signal_beside_its_errors(saved):
    assert_found(pv.read_data(saved("flux,error", "ye")), None)
    with pytest.raises(pv.InputError, match="signal=column1,error=column2"):
        pv.read_data(source := saved("", [Y, np.sqrt(Y)]))
    with pytest.warns(pv.DataWarning, match="may be the axis or the errors"):
        pv.read_array(source)


def test_read_array_keeps_wider_tables_whole(saved):
    assert pv.read_array(saved("wavelength,flux,error\nnm,1,1", "tye")).tolist() == np.c_[T, Y, E].tolist()
    with pytest.raises(pv.InputError, match="read_data takes"):
        pv.read_array(saved("time,flux,note", "tyw"))
    assert pv.read_array(saved("left,right", "oy")).tolist() == Y.tolist()


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("time,left,right", "tyo", "signal: 'left', 'right'.*a.csv:signal=left"),
        ("time,Channel 1,Channel 2", "tyo", "which column is the signal"),
        ("t,x,y", "tyo", "which column is the signal"),
        ("", "tyo", "signal=column2"),
        ("left,right", "yo", "which column is the signal"),
        ("decay,time", "dL", "which column is the signal"),
        ("time,flux,err_low,err_high", "tyem", "the error of 'flux'"),
        ("time,flux,weight", "typ", "weights=weight"),
        ("time,flux (V),error (K)", "tye", "another unit"),
        ("time,flux,error (95%)", "tye", "interval"),
        ("time,flux,error", ["t", "y", E + 1j], "complex"),
        ("time,flux", "t_", "'flux' holds no signal"),
        ("time,flux,error", "t_e", "'flux' holds no signal"),
        ("time,flux", ["t", [f"{y} V" for y in Y]], "line 2, column 2"),
        ("time,flux,error", ["t", ["1.2.3", *Y[1:]], "e"], "line 2, column 2"),
        ("time,flux,error", ["t", "y", 0 * E], "most errors"),
        ("", ["t", *(Y + k for k in range(20))], "signal=all"),
    ],
)
def test_what_is_not_evident_is_asked(saved, header, columns, message):
    with pytest.raises(pv.InputError, match=message):
        pv.read_data(saved(header, columns))


def test_naming_the_columns(saved):
    source = saved("time,left,sd,right,sd", "tomye")
    assert_found(pv.read_data(source, signal="RIGHT"))
    assert_found(pv.read_data(f"{source}:right"))
    assert_found(pv.read_data(f"{source}:axis=left, signal=column4, error=none"), OTHER, Y, None)
    assert_found(pv.read_data(source, axis="none", signal=4, weights=5), None, Y, 1 / E)
    assert pv.read_data(source, axis=1, signal="all").signal.tolist() == np.c_[OTHER, 1000 * E, Y, E].tolist()
    data = pv.read_data(saved("time,flux,error,note\nms,Jy,Jy,", "tyew"))
    assert str(data) == "a.csv: axis 'time (ms)', signal 'flux (Jy)', error 'error (Jy)'; not used: 'note'"
    assert (data.axis_name, data.axis_unit, data.signal_name, data.signal_unit) == ("time", "ms", "flux", "Jy")
    for name in ("signal=flux,error=flux", "signal=", "signal=dark", "signal=note", "error=error,weights=time"):
        with pytest.raises(pv.InputError):
            pv.read_data(f"{source}:{name}")


@pytest.mark.parametrize("mark", ["", "NaN", "NA", "#N/A", "n/a", "null", "-", "inf", "#DIV/0!", "-9999"])
@pytest.mark.parametrize(("header", "separator"), [("time,flux,error", ","), ("", ";"), ("", "\t")])
def test_missing_values_have_no_weight(saved, mark, header, separator):
    gaps = np.isin(np.arange(60), (0, 7, 8, 59))
    cells = [T, np.where(gaps, mark, Y.astype(str)), E]
    cells = [np.char.replace(each.astype(str), ".", ",") for each in cells] if separator == ";" else cells
    data = pv.read_data(saved(header, cells, separator, "" if header else "signal=column2,error=column3"))
    assert data.missing == 4 and "4 of 60" in data.summary and data.axis.tolist() == T.tolist()
    np.testing.assert_array_equal(data.signal, np.where(gaps, np.nan, Y))
    np.testing.assert_allclose(data.weights, np.where(gaps, 0, 1 / E))


def test_other_gaps(tmp_path):
    def read(text):
        (tmp_path / "a.txt").write_text(text)
        return pv.read_data(tmp_path / "a.txt")

    data = read("t,y,err\n0,1.5,0.5\n1,2.5\n,3.5,0.5\n3,4.5,0.25\n")
    assert (data.axis.tolist(), data.weights.tolist()) == ([0, 1, 2, 3], [2, 0, 0, 4])
    assert read('signal\n1,05\nNaN\n""\n2,5\n').weights.tolist() == [1, 0, 0, 1]
    assert read("1.5 2 3\n4 nan 6\n").weights.tolist() == [[1, 1, 1], [1, 0, 1]]
    with pytest.warns(pv.DataWarning, match="1 of the errors"):
        assert read("t,counts,err\n0,4,2\n1,0,0\n2,1,1\n").weights.tolist() == [0.5, 0, 1]
    with pytest.warns(pv.DataWarning, match=r"empty lines.*\(3\)"):
        read("1.5\n2.5\n\n3.5\n")


def test_a_row_with_its_place_alone(saved):
    data = pv.read_data(saved("", ["t", ["", *Y[1:30], "", *Y[31:]]], " "))
    assert data.axis.tolist() == T.tolist() and np.flatnonzero(data.weights == 0).tolist() == [0, 30]


def test_a_markdown_table(saved):
    assert_found(pv.read_data(saved("| t | y |\n|---|--:|", "_ty_", "|")), errors=None)


def test_dates_are_an_axis(saved):
    dates = [f"2024-03-01T10:{minute:02}:00" for minute in range(60)]
    assert_found(pv.read_data(saved("when,total,sd", [dates, "L", "e"])), 60 * np.arange(60), COLUMNS["L"])


@pytest.mark.parametrize("labels", [("", "", ""), ("time,", "flux,", "error,")])
def test_a_table_on_its_side(tmp_path, labels):
    rows = [label + ",".join(map(str, row)) for label, row in zip(labels, (T, Y, E), strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    assert_found(pv.read_data(tmp_path / "a.csv", **{} if labels[0] else {"signal": 2, "error": 3}))


@pytest.mark.parametrize("shape", [(3, 3), (12, 5), (40, 3), (3, 40), (30, 15), (32, 32), (16, 64)])
@pytest.mark.parametrize("header", ["", "V{}"])
def test_a_picture_is_no_table(saved, shape, header):
    down, across = np.indices(shape)
    smooth = [
        gaussian_filter(np.random.default_rng(seed).random(shape), width) for seed in range(4) for width in (0, 2, 9)
    ]
    shaded = [down + 10.0 * across, np.exp(-down / 9 - across / 7), np.tanh((down - across) / 5), np.eye(*shape)]
    for image in smooth + shaded:
        source = saved(",".join(map(header.format, range(shape[1]))) if header else "", image.T)
        assert pv.read_data(source).signal.tolist() == image.tolist()


def test_numbers_as_headings_are_no_row_of_the_image(saved):
    image = RNG.random((60, 20))
    assert pv.read_data(saved("," + ",".join(map(str, range(20))), ["i", *image.T])).signal.tolist() == image.tolist()
    for corner in ("", "time"):
        source = saved(corner + "," + ",".join(map(str, range(400, 420))), ["t", *image.T])
        with pytest.raises(pv.InputError, match="signal=all"):
            pv.read_data(source)
        assert pv.read_data(source, axis=1, signal="all").signal.tolist() == image.tolist()


def test_binary_tables(tmp_path):
    vectors = {"flux": Y, "wave": T, "flux_err": E}
    np.savez(tmp_path / "a.npz", **vectors)
    savemat(tmp_path / "a.mat", vectors)
    Table(vectors).write(tmp_path / "a.fits")
    xr.Dataset({name: ("wave", values) for name, values in vectors.items()}).to_netcdf(tmp_path / "a.nc")
    np.save(tmp_path / "a.npy", np.c_[T, Y, E])
    np.save(tmp_path / "b.npy", [T, Y, E])
    for path in tmp_path.iterdir():
        assert_found(pv.read_data(path, **{"signal": 2, "error": 3} if path.suffix == ".npy" else {}))
        assert_found(pv.read_data(path, signal=2 if path.suffix == ".npy" else "flux", error="none"), errors=None)
    np.savez(tmp_path / "b.npz", b=Y, x=OTHER)
    with pytest.raises(pv.InputError, match="more than one array"):
        pv.read_data(tmp_path / "b.npz")


def test_an_image_with_its_variance(tmp_path):
    np.savez(tmp_path / "a.npz", sci=np.ones((5, 6)), var=np.full((5, 6), 4.0))
    assert np.all(pv.read_data(f"{tmp_path}/a.npz:signal=sci,error=var").weights == 0.5)


def test_a_complex_signal(saved, tmp_path):
    z = np.where(T[3] == T, np.nan, Y + 1j * OTHER)
    np.savez(tmp_path / "a.npz", t=T, echo=z)
    for source in (saved("echo,time", [["NA" if np.isnan(each) else each for each in z], "t"]), tmp_path / "a.npz"):
        data = pv.read_data(source)
        np.testing.assert_array_equal(data.signal, z)
        assert data.missing == 1 and data.axis.dtype == float and data.axis.tolist() == T.tolist()


@pytest.mark.parametrize(
    "heading",
    ["sigma^2", "error_squared", "1/sigma", "1/variance", "inverse error", "flux_over_error", "log_err"],
)
def test_a_function_of_the_error_is_not_taken_for_sigma(tmp_path, heading):
    path = tmp_path / "table.csv"
    np.savetxt(path, np.c_[T, Y, E], delimiter=",", header=f"time,flux,{heading}", comments="", encoding="utf-8")
    with pytest.raises(pv.InputError, match="is a function of the error"):
        pv.read_data(path)
    assert pv.read_data(path, error="none").signal == pytest.approx(Y)


def test_the_error_of_a_logarithm_is_sigma(tmp_path):
    path = tmp_path / "table.csv"
    np.savetxt(path, np.c_[T, Y, E], delimiter=",", header="time,log_flux,log_flux_err", comments="")
    assert pv.read_data(path).errors == pytest.approx(E)
