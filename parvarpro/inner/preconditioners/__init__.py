"""Approximations of (MᵀM)⁻¹."""
