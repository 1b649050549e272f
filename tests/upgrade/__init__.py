import pytest

pytest.register_assert_rewrite(
    *(f"{__name__}.{each}" for each in ("holdings", "holdings_0_2", "revoking"))
)
