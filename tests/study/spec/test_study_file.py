"""What a study file means, and how a wrong one is refused."""

import numpy as np
import pytest
import scipy.ndimage

import parvarpro as pv
from parvarpro.files.checks import MOST_NESTING
from parvarpro.study.durations import parse_duration
from parvarpro.study.spec.studyfile import parse_assignment, read_study
from tests import dense
from tests.support import PAPER_PROBLEM, ROOT, in_process, write_study

GOOD = '[problem]\ntruth = "pieces"\ntrue_y = 3\nlam = 0.1\n'
NO_STEPS = {"max_iterations": 0, "xtol": 0, "gtol": 0}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GOOD + "boundry = 'zero'", ['[problem] has no key "boundry"', 'Did you mean "boundary"']),
        (GOOD + "lambda = 1", ['Did you mean "lam"']),
        (GOOD + "boundary = 'mirror'", ['"mirror"', '"reflect", "zero", "periodic", "unknown"']),
        (GOOD + "schedule = 'exact'", ["belongs in [solver]"]),
        (GOOD + "[solvr]", ['Did you mean "solver"']),
        (GOOD + "[solver]\nmax_iterations = 2.5", ["[solver]", "whole number"]),
        (GOOD + "[solver]\nxtol = true", ["xtol = true"]),
        (GOOD + "[solver]\neps0 = nan", ['or one of "auto"']),
        (GOOD + "[solver]\nschedule = ['exact', 'tight']", ["put the key in [sweep]"]),
        (GOOD + "[solver]\ny0 = [1, 2]", ["y0 has 2 values", "sigma"]),
        (GOOD + "[solver]\ny0 = -1", ["sigma = -1", "Start between"]),
        (GOOD + "[output]\nsolutions = true", ["[output]", '"solution"']),
        (GOOD + "[slurm]\nnodez = 2", ["[slurm]", '"nodes"']),
        (GOOD + "[sweep]\nseeds = [1]", ["[sweep]", '"seed"']),
        (GOOD + "[sweep]\nseed = []", ["empty list"]),
        (GOOD + "[sweep]\ny0 = [2, 2.0]", ["y0 = 2 twice"]),
        (GOOD + "[sweep]\nschedule = ['exact', 'halve']", ['"halve"', '"halving"']),
        (GOOD + "[sweep]\neps0 = { geomspace = [0, 1, 3] }", ["ends of one sign"]),
        (
            GOOD + "[sweep]\nseed = { range = [0, 1000000000000] }\ny0 = [1, 2]",
            ["2,000,000,000,000 cases", "1,000,000"],
        ),
        (GOOD + "[sweep.zip]\nseed = [1, 2]\ny0 = [1]", ["seed has 2, y0 has 1"]),
        (GOOD + "[sweep.sample]\ny0 = { uniform = [1, 2] }", ["`count`"]),
        (GOOD + "[sweep]\npsf = ['gaussian', 'moffat']", ["true_y must give alpha, beta"]),
        (GOOD + "psf = 'anisotropic-gaussian'", ["needs an image"]),
        (GOOD + "size = [8, 8]", ['"pieces" is a signal']),
        (GOOD + "size = 100_000_000_000", ["of memory a rank", "available"]),
        (GOOD.replace("pieces", "phantom") + "size = 2000\n[solver]\nschedule = 'exact'", ["TB of memory", '"tight"']),
        (GOOD.replace("pieces", "peices"), ['neither "pieces", "phantom", nor a file']),
        (GOOD + "factory = 'model.py:make'", ["model.py"]),
        (GOOD + "size = ", ["not valid TOML"]),
        ("", ["needs `truth`"]),
    ],
)
def test_a_wrong_study_is_refused_before_any_work(tmp_path, text, words):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(pv.InputError) as refusal:
        pv.run_study(tmp_path / "s.toml", tmp_path / "s.nc")
    message = str(refusal.value)
    assert all(word in message for word in words), message
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.parametrize(
    ("factory", "args", "sweep", "words"),
    [
        ("decy", {}, {}, 'Did you mean "decay"'),
        ("decay", {"rat": 1}, {}, 'Did you mean "rate"'),
        ("slow_blur", {}, {}, "pause"),
        ("threads", {}, {"seed": [0, 1]}, "seed would have no effect"),
        ("decay", {}, {"psf": ["moffat"]}, "no effect beside a factory"),
    ],
)
def test_a_factory_is_checked_against_its_arguments(own_study, factory, args, sweep, words):
    with pytest.raises(pv.InputError, match=words):
        pv.run_study(own_study(factory, args, **sweep))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_as_an_editor_saved_it_is_the_same_study(tmp_path, encoding):
    (tmp_path / "clean.toml").write_text(GOOD + 'boundary = "zero"\n[sweep]\nschedule = ["halving"]\n')
    saved = "# Español\n" + GOOD.replace("pieces", "Pieces") + 'boundary = "ZERO"\n[sweep]\nschedule = ["Halving"]\n'
    (tmp_path / "saved.toml").write_bytes(saved.replace("\n", "\r\n").encode(encoding))
    assert read_study(tmp_path / "saved.toml").case_ids() == read_study(tmp_path / "clean.toml").case_ids()
    assert "Español" in read_study(tmp_path / "saved.toml").text


@pytest.mark.parametrize(
    ("assignment", "key", "values", "is_swept"),
    [
        ("lam=0.5", "lam", [0.5], False),
        ("lam=.05", "lam", [0.05], False),
        ("problem.boundary=periodic", "boundary", ["periodic"], False),
        ("lam=[0.5,1]", "lam", [0.5, 1.0], True),
        ("schedule=[exact,tight]", "schedule", ["exact", "tight"], True),
        ("y0=3", "y0", [(3.0,)], True),
        ("solver.y0=3", "y0", [(3.0,)], False),
        ("sweep.seed={range=[2,4]}", "seed", [2, 3], True),
    ],
)
def test_set(assignment, key, values, is_swept):
    study = read_study(ROOT / "studies" / "paper.toml", dict([parse_assignment(assignment)]))
    assert (study.values_of(key), key not in study.fixed) == (values, is_swept)


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("1.5h", 5400), ("45m", 2700), ("2:03", 123), ("1-02:00:01", 93601)]
)
def test_time_limits(text, seconds):
    assert parse_duration(text) == seconds


# That of lifetimes needs its data made first, and test_rows.py runs it.
EXAMPLES = [path for path in sorted((ROOT / "studies").glob("*.toml")) if path.stem != "lifetimes"]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_passes_a_dry_run(tmp_path, path):
    assert "Memory per rank" in in_process("run", path, "--dry-run", cwd=tmp_path).stdout
    assert not list(tmp_path.iterdir())


def simulated(tmp_path, problem, **sweep):
    study = write_study(tmp_path / "s.toml", problem=problem, solver=NO_STEPS, sweep=sweep, output={"solution": True})
    return pv.run_study(study, tmp_path / "s.nc")


def test_the_simulated_paper_problem(tmp_path):
    dataset, truth = simulated(tmp_path, PAPER_PROBLEM, seed=[3, 4]), dense.paper_arrays()[1]
    clean = dense.paper_matrix(3.0) @ truth
    np.testing.assert_allclose(dataset.x_true[0], truth, atol=1e-15)
    np.testing.assert_allclose(np.linalg.norm(dataset.b - clean, axis=1), 0.05 * np.linalg.norm(clean))
    assert abs(np.corrcoef(dataset.b - clean)[0, 1]) < 0.3


def test_kinds_of_noise(tmp_path):
    problem = {"truth": "phantom", "size": 200, "true_y": 2.0, "noise_level": 0.1, "lam": 0.1}
    dataset = simulated(tmp_path, problem, noise=["gaussian", "laplace", "poisson"])
    clean = scipy.ndimage.gaussian_filter(dataset.x_true[0].values, 2.0, truncate=9)
    gaussian, laplace, poisson = noises = dataset.b.values - clean
    np.testing.assert_allclose(np.linalg.norm(noises, axis=(1, 2)), 0.1 * np.linalg.norm(clean), rtol=0.02)
    assert [np.mean(noise**4) / np.var(noise) ** 2 for noise in (gaussian, laplace)] == pytest.approx([3, 6], rel=0.1)
    assert np.var(poisson[clean > 0.9]) / np.var(poisson[abs(clean - 0.35) < 0.01]) == pytest.approx(1 / 0.35, rel=0.15)


def test_oversampling_avoids_the_inverse_crime(tmp_path):
    np.save(tmp_path / "truth.npy", truth := np.random.default_rng(0).random((12, 10)))
    b = simulated(tmp_path, {"truth": "truth.npy", "true_y": 1.5, "lam": 0.1, "oversampling": 3}).b
    fine = scipy.ndimage.gaussian_filter(np.kron(truth, np.ones((3, 3))), 4.5, truncate=9)
    np.testing.assert_allclose(b, fine.reshape(12, 3, 10, 3).mean(axis=(1, 3)), atol=1e-13)


TOO_DEEP = f"nested more than {MOST_NESTING} deep. Remove"
NESTINGS = {
    "arrays": lambda depth: "[" * depth + "1" + "]" * depth,
    "inline tables": lambda depth: "{a = " * depth + "1" + "}" * depth,
    "dotted keys": lambda depth: "{" + ".".join("a" * depth) + " = 1}",
    "quoted keys": lambda depth: "{" + " . ".join(['"#"'] * depth) + " = 1}",
}


def nested(depth, wrap=lambda inner: [inner]):
    value = 1
    for _ in range(depth):
        value = wrap(value)
    return value


def containing_itself(times):
    value = []
    value += [value] * times
    return value


@pytest.mark.parametrize("depth", [MOST_NESTING + 1, 300, 100_000])
@pytest.mark.parametrize("kind", NESTINGS)
def test_deep_nesting_is_refused_in_the_file_and_in_set(tmp_path, kind, depth):
    value = NESTINGS[kind](depth)
    for table in ("solver", "sweep", "problem.args", "slurm"):
        (tmp_path / "s.toml").write_text(f"{GOOD}[{table}]\ny0 = {value}")
        with pytest.raises(pv.InputError, match=rf"^\S*s.toml: lists, tables or groups are {TOO_DEEP}"):
            read_study(tmp_path / "s.toml")
    with pytest.raises(pv.InputError, match=f"^--set y0: .*{TOO_DEEP}"):
        parse_assignment(f"y0={value}")


@pytest.mark.parametrize("line", ["[sweep{}]", "[[sweep{}]]", "args{} = 1", "name = " + "[" * 5000])
def test_deep_headers_and_unclosed_brackets_end_the_command_with_one_line(tmp_path, line):
    (tmp_path / "s.toml").write_text(GOOD + line.format(".problem" * 5000))
    (message,) = in_process("run", "s.toml", cwd=tmp_path, expect=2).stderr.splitlines()
    assert TOO_DEEP in message


@pytest.mark.parametrize("key", ["y0", "name", "args.table", "sweep.zip.y0", "slurm.nodes"])
def test_deep_and_circular_overrides_are_refused(tmp_path, key):
    (tmp_path / "s.toml").write_text(GOOD)
    in_array = np.empty(1, dtype=object)
    in_array[0] = in_array
    for value in (
        nested(MOST_NESTING + 1),
        nested(5000, lambda inner: {"a": (inner,)}),
        {nested(2000, lambda inner: (inner,)): 1},
        containing_itself(1),
        containing_itself(10),
        in_array,
    ):
        with pytest.raises(pv.InputError, match=f"override of {key}: .*{TOO_DEEP}"):
            pv.run_study(tmp_path / "s.toml", tmp_path / "s.nc", overrides={key: value})


def test_the_deepest_nesting_that_is_allowed_runs_and_is_stored(tmp_path):
    (tmp_path / "model.py").write_text(
        "import numpy as np, parvarpro as pv\n"
        "def make(table):\n"
        "    t = np.linspace(0, 1, 9)[:, None]\n"
        "    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-y[0] * t)), np.exp(-2 * t[:, 0]))\n"
    )
    (tmp_path / "s.toml").write_text('[problem]\nfactory = "model.py:make"\n[solver]\ny0 = 1.5')
    overrides = dict([parse_assignment(f"sweep.args.table={NESTINGS['arrays'](MOST_NESTING)}")])
    dataset = pv.run_study(tmp_path / "s.toml", tmp_path / "s.nc", overrides=overrides)
    assert dataset.status.item() == "converged"
    assert dataset.arg_table.item().count("[") == MOST_NESTING - 1


@pytest.mark.parametrize("quotes", ['"', "'", '"""', "'''"])
def test_dots_and_brackets_in_text_and_comments_are_no_nesting(tmp_path, quotes):
    name = "a." * 100 + "[" * 100
    (tmp_path / "s.toml").write_text(f"# it's {name}\nname = {quotes}{name}{quotes}\n{GOOD}")
    assert read_study(tmp_path / "s.toml").name == name
