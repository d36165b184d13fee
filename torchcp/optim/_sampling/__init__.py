"""Markov chains over a CP model, its row priors and its noise."""
