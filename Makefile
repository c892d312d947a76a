VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: services services-stop

services:
	@$(BIN)/python -m deploy.local start

services-stop:
	@$(BIN)/python -m deploy.local stop
