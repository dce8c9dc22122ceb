"""Every count distribution, under one import."""

from etcphd.counts.families import Binomial, NegativeBinomial, Poisson
from etcphd.counts.generating import GeneratingFunction
from etcphd.counts.tables import CountTable, LogCountTable

__all__ = [
    "Binomial",
    "CountTable",
    "GeneratingFunction",
    "LogCountTable",
    "NegativeBinomial",
    "Poisson",
]
