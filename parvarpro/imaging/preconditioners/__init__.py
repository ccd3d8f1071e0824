"""The preconditioners that a blur offers."""
