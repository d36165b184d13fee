"""`CompletionLayer`: closed-form guesses for each gap, and a small network that mixes them.

Inside this package a batch has the shape (channels, samples, *positions). The positions are the ordered
modes, and the channels are all the others, flattened. Values are standardised, and are zero in the gaps.
"""
