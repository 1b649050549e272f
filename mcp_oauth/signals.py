"""Public. These carry `event`, an AuditEvent, and is sent once the change has committed.

A receiver's exception is logged and does not affect the response.
"""

from django.dispatch import Signal

client_registered = Signal()
consent_given = Signal()
token_issued = Signal()
token_refreshed = Signal()
replay_detected = Signal()
token_revoked = Signal()
key_changed = Signal()
request_refused = Signal()

# It carries `call`, a ToolCall that may never be stored, and `request`. It follows the answer.
tool_called = Signal()
