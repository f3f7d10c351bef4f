"""A copy of an app on `check-app`'s made-up switches, and copies restored from it."""

import json
import textwrap

from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.hosting.entries import Entry, Restore, TakeSnapshot
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import Trial
from ryu_bft.lab.app_check.check import Recording

PREAMBLE = """
import json
from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub

class Routes(ControllerBase):
    def __init__(self, request, link, data, **config):
        super().__init__(request, link, data, **config)
        self.app = data["app"]

    @route("run", "/run", methods=["POST"])
    def run(self, request):
        *statements, last = request.text.split(";")
        scope = {**globals(), "self": self.app}
        exec(";".join(statements), scope)
        return Response(json=repr(eval(last, scope)))

class Base(RyuApp):
    _CONTEXTS = {"wsgi": WSGIApplication}
    OFP_VERSIONS = [4]

    def __init__(self, *arguments, wsgi, **contexts):
        super().__init__(*arguments)
        wsgi.register(Routes, {"app": self})
        self.setup()

    def setup(self):
        pass
"""


def write_app(directory, source, name="app"):
    """`source` defines `App(Base)`, which `Copy.run` can look into."""
    (directory / f"{name}.py").write_text(PREAMBLE + textwrap.dedent(source))
    return spec_of(f"{name}.py", directory=directory)


def spec_of(*apps, directory="/", arguments=(), framework="ryu"):
    return Spec(apps=apps, framework=framework, directory=str(directory), arguments=arguments)


class Copy(Recording):
    def __init__(self, spec, files=None):
        self.spec, self.trial = spec, Trial(spec, files=files)
        super().__init__(self.trial)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.trial.__exit__()

    def give_unanswered(self, sender, news):
        """The switches do not react to what it writes."""
        entry = Entry(len(self.steps) + 1, self.now, sender, news)
        self.steps.append((entry, self.trial.give(entry)))
        return self.steps[-1][1]

    def snapshot(self):
        self.give("", TakeSnapshot())
        return self.steps[-1][1].memory

    def restored(self, spec=None, files=None, resumes=None):
        """From its last snapshot, and having replayed nothing."""
        entry, output = next(each for each in reversed(self.steps) if each[1].memory)
        assert not output.memory.unkept
        copy = Copy(spec or self.spec, files)
        try:
            restore = Restore(output.memory.data, resumes or entry.index + 1)
            first = copy.trial.give(Entry(entry.index, entry.time, "", restore))
        except BaseException:
            copy.__exit__()
            raise
        assert not first.written
        copy.steps = [*self.steps[: entry.index - 1], (entry, first)]
        copy.now, copy.began, copy.connected = entry.time, self.began, set(self.connected)
        return copy

    def follow(self, other):
        """Replays what the other has had since, and must write what that wrote."""
        for entry, output in other.steps[len(self.steps) :]:
            own = self.trial.give(entry)
            assert (own.written, own.responses) == (output.written, output.responses), entry
            self.steps.append((entry, own))
        self.now = other.now

    def call(self, method, path, body=""):
        since = len(self.steps)
        self.give("admin", HttpCall(method, path, (), body.encode()))
        [response] = [each.response for _, out in self.steps[since:] for each in out.responses]
        assert response.status == "200 OK", self.trial.log
        return json.loads(response.body)

    def run(self, code):
        return self.call("POST", "/run", code)
