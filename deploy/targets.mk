.PHONY: compose-check wheels

compose-check: $(VENV)/.run
	$(BIN)/python -m deploy.check

wheels: $(VENV)/.run
	$(BIN)/python -m deploy.offline deploy/wheels
