"""A small OMOP database, with what the specification allows and what exports do to it."""

import polars as pl

_TABLES = {
    "person": """person_id,gender_concept_id,year_of_birth,month_of_birth,day_of_birth
1,8532,1950,,
2,8507,1960,2,3
3,0,1970,,""",
    "observation_period": """person_id,observation_period_start_date,observation_period_end_date
1,2019-01-01,2019-12-31
1,2020-01-01,2020-01-30
2,2019-01-01,2020-06-30
2,2021-01-01,2021-06-30
9,2019-01-01,2020-06-30""",
    "death": """person_id,death_date
1,2020-03-01
2,2020-01-25""",
    "concept_ancestor": """ancestor_concept_id,descendant_concept_id
10,10
10,11
20,20
30,31
50,50""",
    "drug_exposure": """person_id,drug_concept_id,drug_exposure_start_date,drug_exposure_end_date,days_supply
1,11,2020-01-01,2020-01-05,15
1,10,2020-01-06,2020-01-11,15
2,20,2020-01-01,,11
2,99,2019-06-01,,""",
    "condition_occurrence": """person_id,condition_concept_id,condition_start_date
1,31,2019-01-12""",
    "procedure_occurrence": """person_id,procedure_concept_id,procedure_date,procedure_type_concept_id
1,40,2020-01-02,1
2,40,2020-01-02,2""",
    "measurement": """person_id,measurement_concept_id,measurement_date,value_as_number,unit_concept_id
1,50,2019-12-01,3.5,8753
2,50,2020-01-02,2,0
2,51,2020-01-02,77,8840""",
}
OMOP = {name: pl.read_csv(text.encode(), try_parse_dates=True) for name, text in _TABLES.items()}


def write_omop(folder, extension):
    """Write the tables with all their names in capitals."""
    for name, table in OMOP.items():
        getattr(table.rename(str.upper), f"write_{extension}")(folder / f"{name.upper()}.{extension}")
    return folder
