import csv
import html
import io
import itertools
import re
import sys

import matplotlib.style
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import parvarpro as pv
from parvarpro.analysis import write_report
from parvarpro.analysis.report import curves, findings, page, sweeps, tables
from parvarpro.analysis.report.drawing import COLOURS, STYLE, Picture
from parvarpro.analysis.report.formats import Table
from parvarpro.analysis.report.survey import Survey
from parvarpro.migrations import FORMAT_VERSION
from tests.analysis.synthetic import Y_STAR, K, end, study, study_of_users_parts
from tests.support import PAPER_DATA, PAPER_PROBLEM, PAPER_SOLVER, finish, in_process, start, write_study

AWKWARD = '=1+1 <script>alert("x")</script> & 50% $x_{1$ \\input{a}'
SMALL = {**PAPER_PROBLEM, "size": 40, "true_y": 1.5}
SHORT = {**PAPER_SOLVER, "max_iterations": 10}
STUDIES = {
    "paper": {
        "problem": SMALL,
        "solver": SHORT,
        "sweep": {"y0": [1.2, 1.6, 2], "seed": [0, 1], "eps0": [1e-6, 1e-4], "schedule": ["exact", "fixed", "halving"]},
        "output": {"solution": True, "diagnostics": True},
    },
    "image": {
        "problem": {"truth": "phantom", "size": [16, 20], "psf": "anisotropic-gaussian", "true_y": [1.4, 0.9, 0.4]}
        | {"noise_level": 0.01, "regularizer": "oracle-tv", "lam": 0.01},
        "sweep": {"y0": [[1.3, 1.0, 0.3], [1.5, 0.8, 0.5], [1.2, 0.8, 0.4]], "schedule": ["tight", "adaptive"]},
        "output": {"solution": True},
    },
    "sampled": {
        "problem": {key: value for key, value in SMALL.items() if key != "lam"},
        "solver": SHORT,
        "sweep": {
            "zip": {"schedule": ["exact", "halving", "halving"], "eps0": ["auto", 1e-4, 1e-6]},
            "sample": {"count": 4, "y0": {"uniform": [1.2, 2]}, "lam": {"loguniform": [0.01, 0.05]}},
        },
    },
    "no-truth": {
        "problem": {"data": PAPER_DATA / "data.txt", "lam": "gcv"},
        "solver": {"y0": 2.0, "criterion": "gcv"},
        "output": {"solution": True},
    },
}


# One worker computes each study once.
pytestmark = pytest.mark.xdist_group("report")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")

    def path_of(name):
        if not (path := folder / f"{name}.nc").exists():
            in_process("run", write_study(folder / f"{name}.toml", AWKWARD, **STUDIES[name]), "-o", path, "--quiet")
        return path

    return path_of


def sentences(dataset):
    survey = Survey(dataset)
    return " ".join([*findings.cautions(survey), *findings.findings(survey)])


@pytest.mark.slow
def test_the_command_writes_a_whole_page_without_mpi_or_petsc(results):
    path = results("paper")
    program = (
        "import sys; sys.modules.update(mpi4py=None, petsc4py=None); import parvarpro.analysis; "
        "assert 'matplotlib' not in sys.modules; from parvarpro.cli import main; sys.exit(main())"
    )
    done = finish(start(sys.executable, "-c", program, "report", path))
    folder = path.with_name("paper-report")
    assert str(folder / "index.html") in done.stdout
    assert not done.stderr
    text = (folder / "index.html").read_text(encoding="utf-8")
    figures = "data iterates gap bounds progress reconstructions convergence rate-map work basins effect-1"
    tables = "rates times iterations-1 theorem bounds-table cheapest results"
    files = {f"{name}.{suffix}" for name in figures.split() for suffix in ("png", "pdf")}
    files |= {f"{name}.{suffix}" for name in tables.split() for suffix in ("csv", "tex")}
    assert (
        files <= set(re.findall(r'href="([^#"]+)"', text)) == {each.name for each in folder.iterdir()} - {"index.html"}
    )
    assert set(re.findall(r'src="([^,]*),', text)) == {"data:image/png;base64"}
    assert "<script" not in text
    assert AWKWARD in html.unescape(text)
    with (folder / "rates.csv").open(encoding="utf-8") as file:
        written = [float(row["rate"] or "nan") for row in csv.DictReader(file)]
    np.testing.assert_array_equal(
        written, pv.analysis.convergence_rates(xr.load_dataset(path), "seed").rate.values.ravel()
    )


def texts_of(figure):
    """Those that are drawn: matplotlib keeps labels for ticks outside the axes too."""
    hidden = set()
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        shown = len(axis.get_majorticklocs())
        for count, tick in enumerate(axis.majorTicks):
            if count >= shown or not low <= tick.get_loc() <= high:
                hidden.add(tick.label1), hidden.add(tick.label2)
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text() and text not in hidden]


def damaged_study():
    dataset = study(seeds=2).expand_dims(arg_label=[AWKWARD, "b"]).copy(deep=True).assign_coords(parameter=[AWKWARD])
    end(dataset, "failed", 3, schedule="exact", seed=0)
    end(dataset, "pending", -1, schedule="tight")
    end(dataset, "max_iterations", 50, schedule="fixed")
    dataset["y"].loc[{"schedule": "harmonic"}] = Y_STAR + 1e3 ** K[:, None]
    return dataset


SYNTHETIC = {"damaged": damaged_study, "users": study_of_users_parts}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*STUDIES, *SYNTHETIC])
def test_figures_are_labelled_in_the_schedules_colours_without_overlaps(results, name):
    survey = Survey(SYNTHETIC[name]() if name in SYNTHETIC else xr.load_dataset(results(name)))
    with matplotlib.style.context(["default", STYLE]):
        items = [item for parts in page.SECTIONS.values() for part in parts for item in part(survey)]
        pictures = {item.name: item.figure for item in items if isinstance(item, Picture)}
        assert {"iterates", "convergence"} <= set(pictures)
        assert ("reconstructions" in pictures) == STUDIES.get(name, {}).get("output", {}).get("solution", False)
        for title, figure in pictures.items():
            renderer = FigureCanvasAgg(figure).get_renderer()
            figure.draw_without_rendering()
            for axes in (axes for axes in figure.axes if axes.get_label() != "<colorbar>"):
                assert any(other.get_xlabel() for other in axes.get_shared_x_axes().get_siblings(axes)), title
                assert any(other.get_ylabel() for other in axes.get_shared_y_axes().get_siblings(axes)), title
                assert all(line.get_color() == COLOURS.get(line.get_label(), line.get_color()) for line in axes.lines)
            upright = [text for text in texts_of(figure) if text.get_rotation() % 90 == 0]
            for one, other in itertools.combinations([(t, t.get_window_extent(renderer)) for t in upright], 2):
                assert not one[1].overlaps(other[1]), (title, one[0], other[0])
    assert all(len(item.rows()) == len(item) for item in items if isinstance(item, Table))
    assert "nan" not in sentences(survey.cases.dataset).split()


def test_the_findings_follow_the_data():
    dataset = study()
    text = sentences(dataset)
    assert "With halving, the median error in y falls geometrically, by a factor of 0.3 per step." in text
    assert "With fixed, the median error in y levels off at 1.0e-03." in text
    assert "6 of 6 with halving" in text
    swapped = sentences(dataset.assign_coords(schedule=["exact", "halving", "harmonic", "fixed", "tight"]))
    assert "With halving, the median error in y levels off" in swapped
    assert "0 of 6 with halving" in swapped


def test_an_exponent_has_one_sign_in_sentences_tables_and_datasets():
    dataset = study(["exact", "harmonic"])
    assert "like 1/kᵖ with the exponent p = 2." in sentences(dataset)
    assert next(tables.rates(Survey(dataset))).columns["exponent"][1] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    ("coordinates", "maps"),
    [
        ({"eps0": [1e-4]}, 0),
        ({"eps0": [1e-4, 1e-6]}, 1),
        ({"zip": [0, 1], "eps0": ("zip", [1e-4, 1e-4]), "lam": ("zip", [0.1, 0.2])}, 0),
    ],
)
def test_a_rate_map_needs_several_first_tolerances(coordinates, maps):
    dim, values = next(iter(coordinates.items()))
    dataset = study().expand_dims({"y0": [2.0, 4.0], dim: len(values)}).assign_coords(coordinates)
    assert len(list(sweeps.rate_map(Survey(dataset)))) == maps


@pytest.mark.parametrize("status", ["absent", "pending", "failed", "completed"])
def test_the_theorem_is_mentioned_only_beside_a_halving_run(status):
    dataset = study(["exact", "fixed", "tight" if status == "absent" else "halving"], seeds=2)
    if status in ("pending", "failed"):
        end(dataset, status, -1 if status == "pending" else 3, schedule="halving")
    survey = Survey(dataset)
    legend = " ".join(text.get_text() for text in next(curves.convergence(survey)).figure.findobj(Text))
    mentions = ["theorem" in sentences(dataset), "theorem" in legend, bool(list(tables.theorem(survey)))]
    assert mentions == [status == "completed"] * 3


def test_runs_outside_the_theorems_setting_are_counted():
    assert "does not cover" not in sentences(study().assign_attrs(settings='{"lam": 1e-05, "x_bounds": null}'))
    swept = study(["exact", "halving"]).expand_dims(likelihood=["gaussian", "huber"], lam=["0.1", "gcv"])
    assert "not cover 36 of these 48 runs, because of a rule for λ and a likelihood." in sentences(swept)
    assert "not cover 12 of these 24 runs, because of a likelihood." in sentences(swept.sel(lam="0.1"))
    assert "because of x_bounds." in sentences(study().assign_attrs(settings='{"x_bounds": [0, null]}'))


def test_doubts_are_stated():
    text = sentences(damaged_study())
    assert "leave out 10 of 20 cases: 4 max_iterations, 4 pending and 2 failed" in text
    assert "In 2 settings no run converged" in text
    assert "y* is the run's own last iterate" in text


@pytest.mark.slow
def test_a_broken_bound_is_reported(results):
    dataset = xr.load_dataset(results("paper"))
    assert "held in all" in sentences(dataset)
    dataset["x_error"].loc[2, 0, 1e-4, "halving", 3] = 1e6
    assert "were broken in 1 of" in sentences(dataset)


def test_a_study_without_results_replaces_an_earlier_report(tmp_path):
    write_report(study(["halving"], seeds=1).isel(iteration=[0]), tmp_path)
    (tmp_path / "mine.png").touch()
    assert (tmp_path / "iterates.png").exists()
    empty = study().isel(parameter=[], iteration=[0])
    empty["status"][:] = "failed"
    text = write_report(empty.assign(message=xr.full_like(empty.status, AWKWARD)), tmp_path).read_text(encoding="utf-8")
    assert "No case has a result" in text
    assert "<script" not in text
    assert {each.name for each in tmp_path.iterdir()} == {"index.html", "mine.png", "unfinished.csv", "unfinished.tex"}


def test_users_text_stays_text_in_csv_and_latex():
    table = Table("t", "", "", {"@name": [AWKWARD, "[2, 3]\n\nλ", "-1e-3"], "value": [-1.5, np.nan, 1 / 3]})
    rows = list(csv.reader(io.StringIO(table.csv())))
    assert rows == [["'@name", "value"], [f"'{AWKWARD}", "-1.5"], ["[2, 3]\n\nλ", ""], ["-1e-3", repr(1 / 3)]]
    assert r"\& 50\% \$x\_\{1\$ \textbackslash{}input\{a\} & -1.5 \\" in table.latex()
    assert r"{[}2, 3{]} \ensuremath{\lambda} &" in table.latex()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda path, good: None, "does not exist"),
        (lambda path, good: path.mkdir(), "is a folder"),
        (lambda path, good: path.touch(), "cannot be read"),
        (lambda path, good: path.write_bytes(good.read_bytes()[:20_000]), "cannot be read"),
        (lambda path, good: xr.Dataset({"y": ("time", [1.0])}).to_netcdf(path), "not written by parvarpro"),
        (
            lambda path, good: study().assign_attrs(format_version=FORMAT_VERSION + 1).to_netcdf(path),
            "Upgrade parvarpro",
        ),
    ],
)
def test_bad_files_are_refused(results, tmp_path, make, complaint):
    make(tmp_path / "bad.nc", results("paper"))
    with pytest.raises(pv.InputError, match=complaint):
        write_report(tmp_path / "bad.nc", tmp_path / "report")
    assert not (tmp_path / "report").exists()


def test_a_file_in_place_of_the_folder_ends_the_command_with_one_line(tmp_path):
    study(["halving"], seeds=1).isel(iteration=[0]).to_netcdf(tmp_path / "one.nc")
    done = in_process("report", tmp_path / "one.nc", "-o", tmp_path / "one.nc", expect=2)
    assert re.fullmatch(r"parvarpro: The report cannot be written to .*\n", done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [2, 6])
def test_intervals_count_seeds_and_not_the_starts_that_share_them(tmp_path, seeds):
    sweep = {"seed": list(range(seeds)), "sample": {"count": 6, "y0": {"uniform": [1.2, 1.8]}}}
    dataset = pv.run_study(write_study(tmp_path / "s.toml", problem=SMALL, sweep=sweep), tmp_path / "s.nc")
    columns = next(tables.results(Survey(dataset))).columns
    if seeds < 5:
        assert "sigma low" not in columns
    else:
        expected = pv.analysis.ensemble_statistics(dataset.isel(sample=0), "y_final")
        assert columns["sigma low"][0] == pytest.approx(expected.low.item(), rel=1e-6)


@pytest.mark.slow
def test_measured_data_have_no_true_y_and_psfs_are_not_starts(tmp_path):
    problem = {"data": PAPER_DATA / "data.txt", "true_y": 5.0}
    for sweep in ({}, {"psf": ["gaussian", "moffat", "defocus"]}):
        path = write_study(tmp_path / "s.toml", problem=problem, solver={"criterion": "marginal"}, sweep=sweep)
        in_process("run", path, "--overwrite", cwd=tmp_path, expect=None)
        survey = Survey(xr.load_dataset(tmp_path / "s.nc"))
        assert np.isnan(survey.true_y(0)) and not list(sweeps.basins(survey))


def test_a_wide_sweep_of_which_little_has_run(tmp_path):
    write_study(tmp_path / "s.toml", problem=SMALL, solver=SHORT, sweep={"eps0": [1e-8, 1e-5, 1e-2]})
    in_process("run", "s.toml", "--shard", "0/3", cwd=tmp_path)
    in_process("merge", "s.nc", cwd=tmp_path)
    assert [picture.name for picture in sweeps.effects(Survey(xr.load_dataset(tmp_path / "s.nc")))] == ["effect-1"]
