"""Print where a local daemon gets dcg_net from."""

import json

import dcg_net


async def origin(agent):
    return dcg_net.__file__


if __name__ == "__main__":
    print(json.dumps(dcg_net.launch(origin, {"north": {}})["north"]))
