"""The common data models OMOP and MEDS, presented as the tables and joins that `to_periods` takes."""
