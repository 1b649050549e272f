"""Client processes that stay open between calls."""

import time

from tests.real_clients.model import prompt


class ScriptWindow:
    """A script that calls once as it starts, and again for each line of input."""

    def __init__(self, user, program):
        self._user, self.program = user, program
        self._outcome(0)

    def call_with_an_expired_token(self):
        start = len(self.program.output)
        self.program.type("\n")
        return self._outcome(start)

    def _outcome(self, start):
        program = self.program
        self._user.wait_for(lambda: "\nDone\n" in program.output[start:] or program.has_ended)
        return program.output[start:]


class TerminalWindow:
    """An agent that is typed at. Its screen is redrawn, so its words are read at the model."""

    def __init__(self, user, program, model):
        self._user, self.program, self._model = user, program, model

    def call(self, tool):
        program, answers = self.program, self._model.answers
        shown, before = len(program.output), len(answers)
        program.type(prompt(tool))
        self._user.wait_for(lambda: tool in program.output[shown:])

        def send():  # An Enter that comes too soon counts as part of a paste.
            program.type("\r")
            time.sleep(0.3)
            return answers[before:]

        return self._user.wait_for(send)[0]
