"""Tables, figures and the HTML page, from the summary cube."""
