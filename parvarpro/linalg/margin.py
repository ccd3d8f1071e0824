"""Unknowns that a solve has around the grid that users see."""

from functools import cached_property

import numpy as np

from parvarpro.linalg.grid import Grid
from parvarpro.parallel.windows import Window


class Margin:
    """`scene` is the `inner` grid with so many further points all round."""

    def __init__(self, inner: Grid, width: int) -> None:
        self.inner, self.width, self.scene = inner, width, inner.extended(width) if width else inner

    def visible(self, x: np.ndarray) -> np.ndarray:
        """Takes the margin off this rank's x, with all its channels."""
        pairs = zip(self.inner.box, self.scene.box, strict=True)
        box = [
            slice(part.start + self.width - whole.start, part.stop + self.width - whole.start) for part, whole in pairs
        ]
        return x.reshape(-1 if x.size else 1, *self.scene.block_shape)[:, *box].reshape(-1)

    def continued(self, values: np.ndarray) -> np.ndarray:
        """One channel on the inner grid, reflected into the margin. Collective."""
        return self._window.read(values).reshape(-1) if self.width else values

    @cached_property
    def _window(self) -> Window:
        return self.inner.window(self.scene.spans(shift=-self.width), "reflect")
