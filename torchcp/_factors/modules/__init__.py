"""The start and the penalties of a model or a loss that only autograd can train."""
