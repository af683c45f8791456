"""Coverage-guided fuzzing of the decoders. Run it with scripts/fuzz."""

import asyncio
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["dcg_net"], enable_loader_override=False):
    from tests.net.fuzzing import FRAMES, check_all, hello

FOLDER = Path(__file__).resolve().parents[1] / "build" / "fuzz"


def main():
    corpus = FOLDER / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate([*FRAMES, hello("east").frame() + b"".join(FRAMES[2:])]):
        (corpus / f"seed-{number}").write_bytes(b"\x07" + frame)
    given = sys.argv[1:]
    inputs = [] if any(not argument.startswith("-") for argument in given) else [str(corpus)]
    defaults = ["-max_total_time=60", "-max_len=5000", f"-artifact_prefix={FOLDER}/"]
    loop = asyncio.new_event_loop()

    async def check(data):
        check_all(data)

    atheris.Setup(
        [sys.argv[0], *defaults, *given, *inputs], lambda data: loop.run_until_complete(check(data))
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main()
