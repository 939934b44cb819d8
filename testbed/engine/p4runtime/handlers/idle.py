"""The idle timeouts of one table's entries, on the run clock."""

from collections.abc import Callable
from dataclasses import dataclass

Key = tuple[int, ...]  # an entry's row, up to its priority


@dataclass
class _Timer:
    timeout_ns: int  # 0 never expires
    set_ns: int  # when the entry got this timeout
    due_ns: int  # it cannot expire sooner


class IdleTimers:
    """`last_hit_ns` asks the pipeline when a packet last matched an entry."""

    def __init__(self, last_hit_ns: Callable[[Key], int], now_ns: Callable[[], int]) -> None:
        self._last_hit_ns, self._now_ns = last_hit_ns, now_ns
        self._timers: dict[Key, _Timer] = {}

    def set(self, key: Key, timeout_ns: int) -> None:
        """A new entry's timer starts now, and so does one whose timeout changes."""
        if key not in self._timers or self._timers[key].timeout_ns != timeout_ns:
            now_ns = self._now_ns()
            self._timers[key] = _Timer(timeout_ns, now_ns, now_ns + timeout_ns)

    def remove(self, key: Key) -> None:
        """The entry is deleted."""
        self._timers.pop(key, None)

    def timeout_ns(self, key: Key) -> int:
        """As it was written."""
        return self._timers[key].timeout_ns if key in self._timers else 0

    def idle_ns(self, key: Key) -> int:
        """The time since the entry's last hit, or since its timer started."""
        set_ns = self._timers[key].set_ns if key in self._timers else 0
        return max(self._now_ns() - max(self._last_hit_ns(key), set_ns), 0)

    def expired(self) -> list[Key]:
        """The entries that have been idle for their timeout. Their timers start again."""
        now_ns, found = self._now_ns(), []
        for key, timer in self._timers.items():
            if timer.timeout_ns and timer.due_ns <= now_ns:
                timer.due_ns = self._last_hit_ns(key) + timer.timeout_ns
                if timer.due_ns <= now_ns:
                    timer.due_ns = now_ns + timer.timeout_ns
                    found.append(key)
        return found
