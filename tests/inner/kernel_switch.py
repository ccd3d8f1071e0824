"""Turning the compiled kernel off within one process."""

from contextlib import contextmanager
from unittest import mock

from parvarpro.inner import kernel
from parvarpro.inner.backends import petsc_symbols


@contextmanager
def reloaded(*patches):
    def forget():
        kernel._loaded.cache_clear()
        petsc_symbols.linked_kernel.cache_clear()

    forget()
    try:
        for patch in patches:
            patch.start()
        yield
    finally:
        for patch in patches:
            patch.stop()
        forget()


def switched_off():
    return reloaded(mock.patch.dict("os.environ", {kernel.SWITCH: "0"}))
