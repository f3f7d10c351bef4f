"""Runs the unittest modules in $SUITES in a thread of an app, and prints each test's outcome."""

import json
import os
import unittest

from ryu.base import app_manager
from ryu.lib import hub


class Outcomes(unittest.TestResult):
    def __init__(self):
        super().__init__()
        self.passed = []

    def addSuccess(self, test):
        self.passed.append(test.id())


class Suites(app_manager.RyuApp):
    def start(self):
        super().start()
        return hub.spawn(self.run_suites)

    def run_suites(self):
        outcomes = Outcomes()
        for name in os.environ["SUITES"].split():
            unittest.TestLoader().loadTestsFromName(name).run(outcomes)
        troubles = outcomes.failures + outcomes.errors
        failed = {getattr(test, "test_case", test).id(): why for test, why in troubles}
        print("\nOUTCOMES", json.dumps({"passed": outcomes.passed, "failed": failed}), flush=True)
        os._exit(0)
