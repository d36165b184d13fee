"""Random problems with known factors, made as in the papers behind CP-WOPT, CPAL1 and CGTF."""

from .data._synthetic import Problem, coupled_problem, outlier_problem, random_problem

__all__ = ["Problem", "coupled_problem", "outlier_problem", "random_problem"]
