"""What changes the fingerprint of a function, and what does not."""

import pytest

from parvarpro.user_code.fingerprints import Opaque, fingerprint

CELL = """
import dataclasses, enum, functools, logging, pathlib, re
import numpy as np, pandas as pd, scipy.sparse as sp
from numpy import sin
from scipy.interpolate import CubicSpline

UNUSED, GRID, TABLE = 100, np.arange(12.0).reshape(3, 4).T, {"a": {"p", "q"}, "b": [pathlib.Path("here")]}
SPARSE, FRAME, SPLINE = sp.eye(5).tocsr(), pd.DataFrame({"v": [21.5]}), CubicSpline([0, 1, 2], [0, 22.5, 0])
LOG, PATTERN, EMPTY = logging.getLogger("mine"), re.compile("x+"), np.empty((0, 2))

class Kind(enum.Enum):
    ONE = 31

@dataclasses.dataclass
class Mesh:
    side: int = 41
    @property
    def area(self): return self.side ** 42
    @functools.cached_property
    def edge(self): return 43
    @staticmethod
    def unit(): return 44

@functools.cache
def cached(n): return 51 if n == 0 else cached(n - 1)

def maker(scale):
    def f(offset=61, *, power=62):
        inner = lambda: [cached(k) for k in range(2)]
        return scale, sin(GRID), TABLE, SPARSE @ SPARSE, FRAME, SPLINE(1), LOG, PATTERN, EMPTY, Kind, MESH.area, inner()
    return f

MESH, f = Mesh(71), maker(72)
"""


def defined(text):
    exec(compile(text, "<cell>", "exec"), names := {"__name__": "__main__"})
    return names["f"]


CHANGES = [
    ("12.0", "12"),
    ('"q"', '"r"'),
    ("here", "there"),
    ("eye(5)", "eye(6)"),
    ("x+", "x*"),
    ("import sin", "import cos as sin"),
]
CHANGES += [(number, "9") for number in ("21.5", "22.5", "31", "41", "42", "43", "44", "51", "61", "62", "71", "72")]


@pytest.mark.parametrize(("old", "new"), CHANGES)
def test_whatever_a_function_reaches_counts(old, new):
    assert fingerprint(defined(CELL)) != fingerprint(defined(CELL.replace(old, new)))


def test_comments_places_other_variables_and_use_do_not_count():
    function = defined("\n# A note.\n" + CELL.replace("100", "200"))
    function()
    assert fingerprint(function) == fingerprint(defined(CELL))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("f = lambda: globals()['a']", "`globals`"),
        ("held = [(k for k in [])]\nf = lambda: held", "`held`, which is or holds a generator"),
        ("deep = []\nfor _ in range(5000): deep = [deep]\nf = lambda: deep", "nested too deeply"),
    ],
)
def test_what_cannot_be_read_is_named(text, words):
    with pytest.raises(Opaque, match=words):
        fingerprint(defined(text))
