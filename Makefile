export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: install demo test test-long lint docs gallery benchmark check-install pins

install:
	@bash scripts/install.sh

demo: install
	.venv/bin/fem-inverse run elastography

test: install
	@bash scripts/test.sh "not long"

test-long: install
	@bash scripts/test.sh long

benchmark: install
	.venv/bin/python benchmarks/run.py $(NAME)

docs: install
	.venv/bin/sphinx-build --quiet --fail-on-warning --keep-going docs build/site
	@echo "Open build/site/index.html"

gallery: install
	.venv/bin/python scripts/gallery.py $(NAME)

check-install: install
	@bash scripts/check_install.sh

pins:
	@bash scripts/pin.sh

lint: install
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/lint-imports
