from django.urls import include, path
from django_otp.views import LoginView

urlpatterns = [
    path("second-factor/", LoginView.as_view()),
    *(path(f"{each}/", include(f"{each}.urls")) for each in ("hijack", "impersonate", "loginas")),
    path("su/", include("django_su.urls")),
    path("", include("tests.site.urls")),
]
