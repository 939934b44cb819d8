"""How frames are lost: by chance on a channel, and what is noted of every loss."""

import numpy as np

from qroute.support.jit import helper
from qroute.testbed.engine.hashes import SPLIT_MIX_STEP, split_mix
from qroute.testbed.links.classify import is_oam
from qroute.testbed.links.fabric import ARCS, CHANNEL_OF, Fabric, extend_trail, release
from qroute.testbed.links.trails import QUEUE_FULL


@helper
def lose(fabric: Fabric, slot: int, cause: int) -> None:
    """End a frame's trail with a cause, and free its slot."""
    extend_trail(fabric, slot, cause)
    release(fabric, slot)


@helper
def lose_on(fabric: Fabric, channel: np.void, slot: int, cause: int) -> None:
    """Like `lose`, and the channel counts it."""
    if not is_oam(fabric, slot):
        channel["dropped"] += 1
        channel["overflowed"] += cause == QUEUE_FULL
    if fabric.packets[slot, CHANNEL_OF] >= fabric.state[ARCS]:
        extend_trail(fabric, slot, fabric.packets[slot, CHANNEL_OF])
    lose(fabric, slot, cause)


@helper
def uniform(channel: np.void) -> float:
    """SplitMix64. Each channel has its own stream, so traffic elsewhere does not disturb it."""
    channel["random"] += SPLIT_MIX_STEP
    return (split_mix(channel["random"]) >> 11 & (2**53 - 1)) / 2.0**53


@helper
def draw_loss(fabric: Fabric, channel: np.void, slot: int) -> bool:
    """A burst is counted in frames, so among the OAM frames of an idle link it would last for
    seconds. They stay out of the chain, and meet its mean loss."""
    draw = uniform(channel)
    if not channel["loss_after_pass"] or is_oam(fabric, slot):
        return draw < channel["loss"]
    is_lost = draw < channel["next_loss"]
    channel["next_loss"] = channel["loss_after_loss"] if is_lost else channel["loss_after_pass"]
    return is_lost
