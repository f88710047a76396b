"""This is the command `pair`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from dyadkey.cli.help import flags_under
from dyadkey.service.pool.keys import Originate

_required = flags_under("Required")
_keys = flags_under("Keys")
_network = flags_under("Network")
_api = flags_under("Key API (ETSI GS QKD 014)")

FolderArgument = Annotated[
    Path, Argument(metavar="DIR", help="Write the homes DIR/alice and DIR/bob.")
]
PlanFlag = Annotated[
    Path,
    _required(metavar="FILE", help="The plan, from `assess`, `trial` or `simulate`, or your own."),
]
PairBrokersFlag = Annotated[
    list[str],
    _required(
        metavar="URL",
        help="The MQTT broker. The URL starts with mqtt://, mqtts://, ws:// or wss://. Repeat the "
        "flag for failover.",
    ),
]
OriginatorFlag = Annotated[
    Originate,
    _keys(
        metavar="SIDE",
        help="The side that may take new keys: alice, bob or both. Its peer fetches them by ID.",
    ),
]
KeyBitsFlag = Annotated[
    int, _keys(metavar="BITS", help="The size of each key: a multiple of 8, from 64 to 8192.")
]
HybridFlag = Annotated[
    bool,
    _keys(
        help="Mix a ChaCha20 keystream into the keys, in case the samples are less secret than "
        "the plan assumes. This is on by default. Turn it off to test the keys for bias."
    ),
]
TopicFlag = Annotated[
    str | None,
    _network(
        "--topic", metavar="TOPIC", help="The pair's MQTT topic.", show_default="dyadkey/PAIR_ID"
    ),
]


def pair(
    folder: FolderArgument,
    plan: PlanFlag,
    broker: PairBrokersFlag,
    originate: OriginatorFlag = "both",
    key_bits: KeyBitsFlag = 256,
    hybrid: HybridFlag = True,
    topic: TopicFlag = None,
    alice_api: Annotated[
        str | None, _api(metavar="HOST:PORT", help="Alice's service serves the API there.")
    ] = None,
    bob_api: Annotated[
        str | None, _api(metavar="HOST:PORT", help="Bob's service serves the API there.")
    ] = None,
    alice_sae_id: Annotated[
        str | None,
        _api(metavar="ID", help="The name of Alice's application.", show_default="alice"),
    ] = None,
    bob_sae_id: Annotated[
        str | None, _api(metavar="ID", help="The name of Bob's application.", show_default="bob")
    ] = None,
) -> None:
    """Create the two homes of a new pair.

    A home is the folder that holds one side's settings, secrets and keys. Both homes get the plan
    and a small shared secret, so move each to its host in a way that you trust.

    Examples:
      dyadkey pair pair --plan data/plan.toml --broker mqtt://127.0.0.1:1883

      # Only Alice takes new keys, and both sides serve the key API.
      dyadkey pair site --plan logs/plan.toml --broker mqtt://127.0.0.1:1883 \\
          --originate alice --alice-api 127.0.0.1:8443 --bob-api 127.0.0.1:8444
    """
    from dyadkey.service.home.pairing import make_pair
    from dyadkey.service.home.plan_file import load_plan

    terms = load_plan(plan, check=True)
    apis = {"alice": alice_api, "bob": bob_api}
    name = make_pair(
        folder,
        terms,
        broker,
        originate=originate,
        key_bits=key_bits,
        topic=topic,
        apis=apis,
        sae_ids={"alice": alice_sae_id, "bob": bob_sae_id},
        hybrid=hybrid,
    )
    print(f"Pair {name}: {terms.scheme}, assuming {terms.assumption}, with {key_bits}-bit keys.")
    print("The homes hold secrets. Move each to its host by a way that you trust, and there run:")
    for role in apis:
        print(f"  dyadkey {role} {folder / role} --samples FILE")
    print("Add any flags that FILE needs, such as those that `trial` or `assess` printed.")
