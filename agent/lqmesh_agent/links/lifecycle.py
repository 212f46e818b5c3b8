"""The life of one end of a link: its phases, the table of transitions, and the steps it covers.

Each return to CALLING starts a new epoch, so that no message of an older one can act.
"""

from collections.abc import Sequence
from enum import Enum, auto

from lqmesh_agent.config import ALWAYS, NEVER, StepRange


class Phase(Enum):
    CALLING = "dialled, with no offer made in this epoch"
    OFFERED = "has named the first step that it can serve, and does not pass it"
    LIVE = "samples count, from the later of the two offers on"
    ENDING = "samples count, up to an announced last step"
    GONE = "removed"


class Trigger(Enum):
    WANTED = "the peer answers, and either end wants the link"
    PEER_OFFER = "the peer's offer arrives"
    DECLINED = "the peer refuses or leaves, or neither end wants the link"
    UNLINK = "this end is told to unlink, or departs"
    PEER_UNLINK = "the peer announces a last step"
    RELINK = "this end asks again for a link that was to end"
    COMPLETED = "the last step has passed, and the peer has acknowledged it"
    SILENCE = "the timeout passes"
    CLOSED = "the connection closes, and does not come back in time"
    RESTARTED = "another process answers at the peer's address"
    PEER_EPOCH = "the peer has begun a newer epoch"
    RAN_AHEAD = "the peer is too far ahead to repeat a missing sample"
    MERGE = "this end skips ahead, to join a part that it cannot catch up with"


class Action(Enum):
    ANNOUNCE = auto()
    RECORD_UNLINK = auto()
    RECORD_DROP = auto()
    EVICT = auto()
    NEW_EPOCH = auto()
    HEAL = auto()
    REDIAL = auto()
    HANG_UP = auto()


_P, _T, _A = Phase, Trigger, Action
_UP = _P.LIVE, _P.ENDING
_ANY = _P.CALLING, _P.OFFERED, *_UP

# fmt: off
_ROWS: tuple[tuple[Sequence[Phase], Trigger, Phase, list[Action]], ...] = (
    # From                     Trigger         To          Actions
    ([_P.CALLING],             _T.WANTED,      _P.OFFERED, []),
    ([_P.CALLING],             _T.SILENCE,     _P.CALLING, [_A.REDIAL]),
    ([_P.CALLING],             _T.UNLINK,      _P.GONE,    [_A.HANG_UP]),
    ([_P.CALLING, _P.OFFERED], _T.DECLINED,    _P.GONE,    [_A.HANG_UP]),
    ([_P.OFFERED],             _T.PEER_OFFER,  _P.LIVE,    []),
    ([_P.OFFERED],             _T.SILENCE,     _P.CALLING, [_A.NEW_EPOCH]),
    ([_P.OFFERED],             _T.UNLINK,      _P.OFFERED, [_A.ANNOUNCE]),
    (_UP,                      _T.UNLINK,      _P.ENDING,  [_A.ANNOUNCE]),
    (_UP,                      _T.PEER_UNLINK, _P.ENDING,  []),
    (_UP,                      _T.COMPLETED,   _P.GONE,    [_A.HANG_UP]),
    (_UP,                      _T.SILENCE,     _P.CALLING, [_A.EVICT, _A.NEW_EPOCH, _A.HEAL]),
    (_ANY,                     _T.CLOSED,      _P.CALLING, [_A.EVICT, _A.NEW_EPOCH, _A.HEAL]),
    (_ANY,                     _T.RESTARTED,   _P.CALLING, [_A.EVICT, _A.NEW_EPOCH, _A.HEAL]),
    (_UP,                      _T.RAN_AHEAD,   _P.CALLING, [_A.RECORD_DROP, _A.NEW_EPOCH]),
    ([_P.OFFERED, *_UP],       _T.MERGE,       _P.CALLING, [_A.RECORD_DROP, _A.NEW_EPOCH]),
    (_ANY,                     _T.PEER_EPOCH,  _P.CALLING, [_A.RECORD_DROP]),
    (_ANY,                     _T.RELINK,      _P.CALLING, [_A.RECORD_UNLINK, _A.NEW_EPOCH]),
)
# fmt: on
TRANSITIONS = {
    (phase, trigger): (to, actions) for phases, trigger, to, actions in _ROWS for phase in phases
}


class Lifecycle:
    def __init__(self, epoch: int) -> None:
        self.phase = Phase.CALLING
        self.schedule: tuple[StepRange, ...] = ALWAYS
        self.wanted = False
        """False while this end has only answered a call."""
        self.cause = "joined"
        """Why the link next comes up, for the recording."""
        self.due: int | None = None
        """A step that this end does not pass without the link, until it gives up."""
        self.begin_epoch(epoch)

    def begin_epoch(self, epoch: int) -> None:
        self.epoch = epoch
        self.offer: int | None = None
        self.start = self.until = NEVER
        """The ends have agreed on the steps `start <= k < until`."""
        self.farewell: str | None = None
        """How the peer says that it is ending."""

    def apply(self, trigger: Trigger) -> list[Action]:
        """Change the phase. A pair that is not in the table is a bug of ours, and raises."""
        self.phase, actions = TRANSITIONS[self.phase, trigger]
        return actions

    def expect(self, schedule: tuple[StepRange, ...], step: int) -> None:
        """Want a link that the agent was told of at its start."""
        self.wanted, self.schedule, self.due = True, schedule, max(schedule[0][0], step)
        self.cause = "script" if self.due else "start"

    def want(self, step: int) -> None:
        """Want the link from this step on. The later part of its schedule still holds."""
        self.wanted = True
        if not self.scheduled(step):
            later = [span for span in self.schedule if span[0] > step]
            self.schedule, self.due = ((step, later[0][0] if later else NEVER), *later), None

    def stop_wanting(self) -> None:
        self.wanted = False

    def set_cause(self, cause: str) -> None:
        self.cause = cause

    def set_due(self, step: int | None) -> None:
        self.due = step

    def make_offer(self, step: int) -> None:
        self.offer = step

    def accept(self, start: int) -> None:
        self.start, self.due, self.wanted = start, None, self.until == NEVER

    def end_at(self, until: int) -> None:
        self.until = min(self.until, until)

    def hear_farewell(self, farewell: str | None) -> None:
        self.farewell = farewell

    @property
    def is_up(self) -> bool:
        return self.phase in _UP

    @property
    def end(self) -> int:
        return min(self.until, self.schedule[-1][1])

    def scheduled(self, step: int) -> bool:
        return any(start <= step < stop for start, stop in self.schedule)

    def awaits(self, step: int) -> bool:
        """Say whether the script has more for this link after `step`."""
        return self.schedule[-1][0] > step

    def counts_at(self, step: int) -> bool:
        return self.start <= step < self.until and self.scheduled(step)

    def next_change(self, step: int) -> int:
        """Return the next step at which this link may alter what its agent waits for."""
        changes = [k for span in self.schedule for k in span]
        changes += [self.start, self.until, self.due or 0, self.offer or 0]
        return min((k for k in changes if k > step), default=NEVER)
