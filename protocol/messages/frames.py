"""The messages that reconcile long frames. Bob asks, Alice answers, and tags end the exchange."""

from typing import Literal

from protocol.messages.base import Message


class Request(Message):
    """Bob's action for each open frame, and the rate he wants where the action takes one."""

    type: Literal["request"] = "request"
    actions: bytes
    rates: bytes


class Syndromes(Message):
    """The parities that the last request asked for, frame after frame."""

    type: Literal["syndromes"] = "syndromes"
    bits: bytes


class FrameTags(Message):
    """Alice's tag of each frame that Bob has decoded, under a hash drawn after he did."""

    type: Literal["frame_tags"] = "frame_tags"
    seed: bytes
    tags: bytes


class FrameVerdicts(Message):
    """Bob's flag for each tag that matched."""

    type: Literal["frame_verdicts"] = "frame_verdicts"
    passed: bytes


MESSAGES = (Request, Syndromes, FrameTags, FrameVerdicts)
