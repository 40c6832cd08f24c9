"""Penalised likelihood fitting and smoothness selection. The engine knows no kind of term."""
