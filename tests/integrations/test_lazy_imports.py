"""Importing the integrations imports no framework."""

from tests.harness import python


def test_no_framework_is_imported_until_it_is_used():
    code = "import sys, actc_torch.integrations; print(*{*sys.modules} & {*sys.argv})"
    assert python("-c", code, "transformers", "lightning", "accelerate").stdout.strip() == ""
