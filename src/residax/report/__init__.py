"""One model, for a person: data frames and fitted models in; findings, text and HTML out."""
