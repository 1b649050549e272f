from django.contrib import admin

from project.notes.models import Note

admin.site.register(Note, list_display=["text", "author"])
