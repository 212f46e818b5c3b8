"""Colors that readers with any color vision can tell apart."""

# Okabe and Ito's set, without the yellow that vanishes on white.
DISTINCT = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#333333"]
HEALTH = {"new": "#009E73", "suspected": "#E69F00", "dead": "#999999"}
LATE = "#D55E00"
INK = "#222222"
MUTED = "#777777"
