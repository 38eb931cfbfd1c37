"""Makes tables, figures and the HTML page from a study's summary, an xarray Dataset that is called the *cube*."""
