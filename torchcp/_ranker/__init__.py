"""`Ranker`: closed-form evidence about a history's next items, and a small network that mixes it."""
