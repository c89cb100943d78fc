"""One direction of a link with jitter, bursts, a bandwidth, a reporting period or outages, between two agents."""

import zlib

from gridflock.engine.links import Link
from gridflock.engine.messages import Message
from gridflock.engine.records import Records
from gridflock.engine.streams import Stream, uniform_of


class Line:
    """It lives with the recipient, and keeps the order of its messages. Both directions share bursts and outages."""

    rebuilt = ("link", "_outages")

    def __init__(self, link: Link, stream: Stream, sender: str, recipient: str, step_ms: int) -> None:
        self.link, self.step_ms = link, step_ms
        both = stream.of("line").of(" and ".join(sorted((sender, recipient))))
        self._loss_key, self._burst_key = stream.of("loss").of(sender).of(recipient).key, both.of("burst").key
        self._jitter_key, self._phase = both.of("jitter").of(sender).key, uniform_of(both.key, 0, 0)
        self._outages = [one for one in link.outages if uniform_of(both.of("outage").key, one.number, 0) < one.share]
        self.free_ms = 0.0  # when its queue is empty
        self.due = 0  # the tick in which its latest message arrives
        self.slots: dict[str, int] = {}  # by topic: the reporting period in which it last carried one

    def carry(self, message: Message, sent: int, records: Records) -> int | None:
        """Count a real-time message, and return the tick in which it arrives, or None."""
        link, topic = self.link, message.topic
        if link.period_ms and message.periodic:
            if self.slots.get(topic) == (slot := sent * self.step_ms // link.period_ms):
                return None
            self.slots[topic] = slot
        due = self._arrival(zlib.crc32(topic.encode()), size_bytes := message.size_bytes, sent)
        late = due is not None and due > sent
        records.count(link.level, type(message).__name__, 1, size_bytes, int(due is None), int(late))
        return due

    def _arrival(self, topic: int, size_bytes: int, sent: int) -> int | None:
        link, sent_ms = self.link, sent * self.step_ms
        if any(outage.holds(sent_ms) for outage in self._outages):
            return None
        delay_ms = link.latency_ms + link.jitter_ms * uniform_of(self._jitter_key, topic, sent)
        if link.kbit_s:
            begin_ms = max(self.free_ms, sent_ms)
            if begin_ms - sent_ms > link.queue_ms:
                return None
            self.free_ms = begin_ms + 8 * size_bytes / link.kbit_s
            delay_ms += self.free_ms - sent_ms
        slot = int(sent_ms / link.burst_ms + self._phase)
        if (
            uniform_of(self._loss_key, topic, sent) < link.loss
            or uniform_of(self._burst_key, 0, slot) < link.burst_loss
        ):
            return None
        self.due = max(self.due, sent + int(delay_ms / self.step_ms + 0.5))
        return self.due
