"""What the training of every model shares: the `Task`, its loop, hold-outs and the search for a strength."""
