STRICT = "default-src 'self'; form-action 'self'"


def strict_csp(get_response):
    """Like Django's own CSP middleware and django-csp, it leaves a view's own policy alone."""

    def middleware(request):
        response = get_response(request)
        response.setdefault("Content-Security-Policy", STRICT)
        if request.path.startswith("/oauth/"):  # It would break Django's own forms elsewhere.
            response.setdefault("Referrer-Policy", "no-referrer")
        return response

    return middleware
