"""Train PyPOTS's SAITS. This runs under the interpreter that has PyPOTS, so it imports nothing of ours.

python _saits.py WORK.npz EPOCHS THREADS

After each epoch it fills the test samples.
It replaces WORK.npz with those fills and the seconds of training so far.
"""

import sys
import time

import numpy as np
import torch
from pypots.imputation import SAITS

if __name__ == "__main__":
    path, epochs, threads = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    np.random.seed(0)
    work = dict(np.load(path))
    sizes = {"n_layers": 2, "d_model": 128, "n_heads": 4, "d_k": 32, "d_v": 32, "d_ffn": 128}
    model = SAITS(*work["train"].shape[1:], **sizes, dropout=0.1, epochs=1, device="cpu", verbose=False)
    fills, seconds = [], []
    for _ in range(epochs):
        start = time.perf_counter()
        model.fit({"X": work["train"]})
        seconds.append(time.perf_counter() - start)
        fills.append(model.impute({"X": work["test"]})[work["asked"]])
    np.savez(path, fills=fills, seconds=np.cumsum(seconds))
