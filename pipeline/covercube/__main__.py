from covercube.cli import main

raise SystemExit(main())
