"""Kill a checkpointed study at random moments, and compare its draws with those of an unbroken run.

    python -m bench.kills --kills 200

The study is quick and its batches are small, so that many kills fall while a file is being written
or merged. When it is complete, it is compared and begun again.
"""

import argparse
import multiprocessing
import random
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import gmmjax as gj

REPS = 40_000


def study(folder=None):
    return gj.monte_carlo(
        lambda key: 1 + jax.random.normal(key, (100, 2)),
        lambda x: gj.fit(lambda mu, x: x - mu, x, 0.0),
        key=0,
        reps=REPS,
        batch_size=8,
        checkpoint=folder,
        progress=False,
    )


def names(folder):
    return {path.name for path in Path(folder).iterdir()} - {".lock"}


def killed(context, folder, rng):
    """Whether the run was killed, or else came to its end. One kill in five comes in the start."""
    before = names(folder)
    process = context.Process(target=study, args=(folder,))
    process.start()
    if rng.random() > 0.2:
        while process.is_alive() and not names(folder) - before:
            time.sleep(0.005)
    process.join(rng.uniform(0, 0.5))
    if process.exitcode is None:
        process.kill()
        process.join()
        return True
    if process.exitcode:
        raise SystemExit("A resumed run failed.")
    return False


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=200)
    wanted = parser.parse_args().kills
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["gmmjax", "filelock", "loky", "tqdm.auto"])
    rng, unbroken = random.Random(0), study().draws
    kills = in_writing = studies = most_files = 0
    while kills < wanted:
        with tempfile.TemporaryDirectory() as folder:
            while kills < wanted and killed(context, folder, rng):
                kills += 1
                in_writing += any(name.endswith(".partial") for name in names(folder))
                most_files = max(most_files, len(names(folder)))
            np.testing.assert_equal(study(folder).draws, unbroken)
            studies += 1
    print(
        f"{kills} kills, of which {in_writing} left half a file. All {studies} studies had the "
        f"draws of the unbroken run, to the last bit. A folder held at most {most_files} files."
    )


if __name__ == "__main__":
    main()
