"""Small applications that show who executed what."""

from ryu_bft import Application


class Ledger(Application):
    """`b"from to"` reads one account and adds one more than it holds to another."""

    def on_command(self, tx, payload):
        source, target = payload.decode().split()
        total = int(tx.peek("accounts", source) or 0) + int(tx.get("accounts", target) or 0) + 1
        tx.put("accounts", target, b"%d" % (total % 1009))
        return b"%d" % total


class Fickle(Application):
    """It would compute something else the second time."""

    mood = b"first"
    executions = 0

    def start(self, tx):
        tx.put("moods", "start", self.mood)

    def on_command(self, tx, payload):
        self.executions += 1
        tx.put("moods", payload.decode(), self.mood)
        return self.mood


class Shouter(Application):
    """Each packet makes it send its switch a lot."""

    def on_packet(self, tx, switch, port, headers):
        for number in range(1, 33):
            tx.emit(switch, number, headers.ljust(9000, b"."))
        return super().on_packet(tx, switch, port, headers)
