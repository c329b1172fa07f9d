"""Tables as text and HTML, drawn from plain values and labels."""
