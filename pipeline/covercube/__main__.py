from covercube.cli import program

raise SystemExit(program())
