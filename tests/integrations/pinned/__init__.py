"""The tests of `make test-integrations`."""
