class Fetcher:
    """Stands where DOT's fetcher would go out to the internet."""

    documents = {}
    fetched = []
    max_age = 300

    def fetch(self, url):
        self.fetched.append(url)
        if url not in self.documents:
            raise OSError("client_id document returned HTTP 403")
        return self.documents[url], self.max_age
