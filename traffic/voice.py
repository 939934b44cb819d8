"""What a call sounded like, by the E-model of ITU-T G.107.

The model rates a connection as R = Ro - Is - Id - Ie,eff: the ratio of signal to noise, less what
loudness and quantizing, delay, and the codec and its lost packets take from it. The symbols here
are G.107's. All that the network does not decide has the Recommendation's default value.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from qroute.model.policy import Policy
from qroute.traffic.metrics import Packets
from qroute.traffic.spells import runs_of

# G.711 with concealment of lost packets, as in Appendix I of G.113.
_IE, _BPL = 0, 25.1
_FRAME_MS = 20  # of speech in a packet, which the sender must wait for
# The playout buffer waits this much longer than the least delay of the last so many packets.
_BUFFER_MS, _BUFFER_MEMORY = 40, 10

_SLR, _RLR, _STMR, _LSTR, _DS = 8, 2, 15, 18, 3  # the telephones' loudness ratings, in dB
_TELR, _WEPL = 65, 110  # the loss on the paths of echoes, in dB
_NC, _NFOR, _PS, _PR = -70, -64, 35, 35  # noise: of the circuit, its floor, and in each room
_QDU = 1  # units of quantizing distortion
_OLR = _SLR + _RLR
_WORST_MOS, _BEST_MOS = 1.0, 4.5


def is_voice(policy: Policy) -> bool:
    """Whether flows with this policy have a `mos`."""
    return policy.name == "voip"


def mos_of(packets: Packets) -> float:
    """The mean opinion score of a call. A packet that is too late to be played counts as lost."""
    arrived, delay_ms = packets.arrived, packets.delay_ms
    if not len(delay_ms):
        return _WORST_MOS
    padded_ms = np.pad(delay_ms, (_BUFFER_MEMORY - 1, 0), mode="edge")
    playout_ms = sliding_window_view(padded_ms, _BUFFER_MEMORY).min(axis=1) + _BUFFER_MS
    lost = ~arrived
    lost[arrived] = delay_ms > playout_ms
    mouth_to_ear_ms = _FRAME_MS + float(playout_ms.mean())
    return mos_from(rating(mouth_to_ear_ms, 100 * float(lost.mean()), burst_ratio(lost)))


def burst_ratio(lost: NDArray) -> float:
    """BurstR: the mean run of lost packets, over what it would be if each were lost by chance."""
    runs = len(runs_of(lost)[0])
    if not runs:
        return 1.0
    by_chance = 1 / (1 - lost.mean())
    return float(lost.sum() / runs / by_chance)


def rating(delay_ms: float = 0, loss_pct: float = 0, burst_r: float = 1) -> float:
    """R, for a delay from mouth to ear that is the same both ways: T = Ta = Tr / 2."""
    no = _noise()
    ro = 15 - 1.5 * (_SLR + no)
    i_s = _too_quiet(no) + _sidetone(delay_ms) + _quantizing(ro)
    i_d = _talker_echo(no, delay_ms) + _listener_echo(ro, 2 * delay_ms) + _pure_delay(delay_ms)
    ie_eff = _IE + (95 - _IE) * loss_pct / (loss_pct / burst_r + _BPL)
    return ro - i_s - i_d - ie_eff


def mos_from(r: float) -> float:
    """Annex B's estimate of the score in a conversation, from 1 to 4.5."""
    if r <= 0:
        return _WORST_MOS
    if r >= 100:
        return _BEST_MOS
    return max(1 + 0.035 * r + r * (r - 60) * (100 - r) * 7e-6, _WORST_MOS)


def _power_sum(*levels_db: float) -> float:
    return 10 * math.log10(sum(10 ** (level / 10) for level in levels_db))


def _knee(x: float, n: int) -> float:
    """A smooth maximum of 1 and x."""
    return math.pow(1 + x**n, 1 / n)


def _noise() -> float:
    """No."""
    nos = _PS - _SLR - _DS - 100 + 0.004 * (_PS - _OLR - _DS - 14) ** 2
    pre = _PR + _power_sum(0, 10 - _LSTR)
    nor = _RLR - 121 + pre + 0.008 * (pre - 35) ** 2
    nfo = _NFOR + _RLR
    return _power_sum(_NC, nos, nor, nfo)


def _too_quiet(no: float) -> float:
    """Iolr."""
    xolr = _OLR + 0.2 * (64 + no - _RLR)
    return 20 * (_knee(xolr / 8, 8) - xolr / 8)


def _sidetone(t: float) -> float:
    """Ist."""
    stmro = -10 * math.log10(10 ** (-_STMR / 10) + math.exp(-t / 4) * 10 ** (-_TELR / 10))
    return (
        12 * _knee((stmro - 13) / 6, 8)
        - 28 * _knee((stmro + 1) / 19.4, 35)
        - 13 * _knee((stmro - 3) / 33, 13)
        + 29
    )


def _quantizing(ro: float) -> float:
    """Iq."""
    q = 37 - 15 * math.log10(_QDU)
    g = 1.07 + 0.258 * q + 0.0602 * q**2
    y = (ro - 100) / 15 + 46 / 8.4 - g / 9
    z = 46 / 30 - g / 40
    return 15 * math.log10(1 + 10**y + 10**z)


def _talker_echo(no: float, t: float) -> float:
    """Idte."""
    terv = _TELR - 40 * math.log10((1 + t / 10) / (1 + t / 150)) + 6 * math.exp(-0.3 * t**2)
    roe = -1.5 * (no - _RLR)
    re = 80 + 2.5 * (terv - 14)
    return ((roe - re) / 2 + math.sqrt((roe - re) ** 2 / 4 + 100) - 1) * (1 - math.exp(-t))


def _listener_echo(ro: float, tr: float) -> float:
    """Idle."""
    rle = 10.5 * (_WEPL + 7) * math.pow(tr + 1, -0.25)
    return (ro - rle) / 2 + math.sqrt((ro - rle) ** 2 / 4 + 169)


def _pure_delay(ta: float) -> float:
    """Idd."""
    if ta <= 100:
        return 0.0
    x = math.log2(ta / 100)
    return 25 * (_knee(x, 6) - 3 * _knee(x / 3, 6) + 2)
