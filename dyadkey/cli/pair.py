"""`dyadkey pair`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dyadkey.service.pool.keys import Originate

Api = Annotated[str | None, Option(metavar="HOST:PORT", help="Serve the ETSI key API there.")]
SaeId = Annotated[
    str | None, Option(metavar="ID", help="The ETSI name of that side's application.")
]


def pair(
    folder: Annotated[Path, Argument(metavar="DIR", help="Gets the homes DIR/alice and DIR/bob.")],
    plan: Annotated[Path, Option(help="From `dyadkey assess` or `simulate`, or your own.")],
    broker: Annotated[
        list[str],
        Option(metavar="URL", help="mqtt, mqtts, ws or wss://HOST:PORT. Repeat it for failover."),
    ],
    originate: Annotated[Originate, Option(help="Who hands out new keys.")] = "both",
    key_bits: Annotated[int, Option(help="The size of a key.")] = 256,
    topic: Annotated[
        str | None, Option(help="The pair's topic.", show_default="dyadkey/ID")
    ] = None,
    alice_api: Api = None,
    bob_api: Api = None,
    alice_sae_id: SaeId = None,
    bob_sae_id: SaeId = None,
    hybrid: Annotated[
        bool, Option(help="Add a ChaCha20 keystream to the keys, as a floor.")
    ] = True,
) -> None:
    """Make two homes that share a plan and a small first secret."""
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
