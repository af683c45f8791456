"""Save the blocks in ./problem in every format, dense and sparse, each to a folder KIND.ENDING."""

from pathlib import Path

import numpy as np
from scipy import sparse

from dcg_net import Block

if __name__ == "__main__":
    for file in Path("problem").iterdir():
        given = np.load(file)
        for kind, S in (("dense", given["S"]), ("sparse", sparse.csr_array(given["S"]))):
            # No agent holds the last two unknowns, so only the file can tell of them.
            block = Block(given["indices"], S, given["s"], size=11)
            for ending in ("npz", "mat", "mtx"):
                Path(f"{kind}.{ending}").mkdir(exist_ok=True)
                block.save(f"{kind}.{ending}/{file.stem}.{ending}")
