# Shortcuts for the tasks of run.py.
PYTHON ?= python3

.PHONY: demo test test-long quick lint docs install

demo test test-long quick lint docs install:
	$(PYTHON) run.py $@
