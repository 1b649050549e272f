from django_mcpz.server import MCPServer, public
from django_scopes import scope

server = MCPServer(name="pretix", version="1.0", auth=public)


@server.tool(description="List the events that you work on.", read_only=True)
def list_events(request):
    user = request.user
    with scope(organizer=list(user.get_organizers_with_any_permission())):
        events = user.get_events_with_any_permission()
        return {"events": [f"{event.organizer.slug}/{event.slug}" for event in events]}
