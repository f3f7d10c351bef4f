"""A fault plug-in: `ryu-bft emulate --fault c2:examples/attack.py:Blackhole`."""

from ryu_bft import Match, Rule
from ryu_bft.plug_ins import Attack, Message, Update

DROP_ALL = Rule(priority=50_000, match=Match()).add()


class Blackhole(Attack):
    """Slips a rule that drops everything into each update, and is late with all else."""

    def on_send(self, recipient: str, message: Message) -> None:
        if isinstance(message, Update):
            self.send(recipient, self.forge(message, openflow=(*message.openflow, DROP_ALL)))
        else:
            self.send(recipient, message, delay=self.random.uniform(0, 0.005))
