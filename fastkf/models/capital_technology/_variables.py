"""The model's variables, and their places in its state."""

# Each variable with the paper's symbol, which ends the names of its parameters.
SYMBOLS = {
    "output_price": "pq",
    "output": "q",
    "labor": "l",
    "materials": "m",
    "investment": "i",
    "research": "r",
    "capital": "k",
    "technology": "tau",
    "investment_price": "pi",
    "research_price": "pr",
    "labor_price": "pl",
    "materials_price": "pm",
    "demand": "d",
}
VARIABLES = tuple(SYMBOLS)
FLOWS, STOCKS, PRICES = VARIABLES[:6], VARIABLES[6:8], VARIABLES[8:12]
ENDOGENOUS, EXOGENOUS = VARIABLES[:8], VARIABLES[8:]
OBSERVABLE = (*FLOWS, *PRICES)
OBSERVED = tuple(name for name in OBSERVABLE if name != "materials")  # in the paper

# What the firm looks at, what it chooses, and the autoregressive disturbances of the flows.
FIRM_STATES = (*STOCKS, *EXOGENOUS, *(f"{name}_lag" for name in EXOGENOUS))
CONTROLS = ("investment", "research")
STATES = (*FIRM_STATES, *CONTROLS, *(f"{name}_disturbance" for name in FLOWS))
PLACE = {name: place for place, name in enumerate(STATES)}
