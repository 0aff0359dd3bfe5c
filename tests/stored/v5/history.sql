BEGIN TRANSACTION;
CREATE TABLE kanon_reports (
	id TEXT NOT NULL, 
	dag_id TEXT, 
	page TEXT NOT NULL, 
	PRIMARY KEY (id)
);
CREATE TABLE kanon_runs (
	id INTEGER NOT NULL, 
	dataset TEXT NOT NULL, 
	run_id TEXT NOT NULL, 
	time DATETIME NOT NULL, 
	published BOOLEAN NOT NULL, 
	status TEXT NOT NULL, 
	message TEXT NOT NULL, 
	dag_id TEXT, 
	dag_run_id TEXT, 
	logical_date DATETIME, 
	metrics TEXT, 
	destination TEXT, 
	PRIMARY KEY (id)
);
INSERT INTO "kanon_runs" VALUES(1,'stored','1','2027-01-02 09:54:13.930893',1,'passed','',NULL,NULL,NULL,'{"format_version": 5, "k": 2, "achieved_k": 2, "qi": ["age", "town"], "rows": 6, "groups": 5, "m": 2, "sigma": 5, "solver": "milp", "solver_reason": "6 different rows in 3 columns of up to 5 values (m=3, |\u03a3|=5) give 120 resolution vectors (fpt cannot count distinct values) but only 13 (group, vector) pairs, within the limit of 10,000 for the exact milp.", "effort": "default", "seed": 0, "cut_short": false, "suppressed_cells": 4, "suppression_rate": 0.3333333333333333, "suppressed_by_column": {"age": 2, "town": 2}, "generalized_by_column": {"age": 2}, "levels": {"age": 2}, "rows_affected": 2, "rows_fully_suppressed": 2, "vectors": 3, "cost": 8, "lower_bound": 8, "cells_lower_bound": 2, "gap": 0.0, "optimal": true, "warnings": ["Blanks took 33% of ''age''. With `ranges` (--ranges), each class would show its least and greatest value there, and lose far less."], "policy": {"k": 2, "qi": ["age", "town"], "keep": ["illness"], "drop": ["name"], "nulls": "blank", "weights": {"age": 2.0}, "bins": {"age": ["10"]}, "diversity": {"illness": 2}}, "seconds": {"load": 0.0001, "group": 0.0459, "solve": 0.116, "emit": 0.0083, "verify": 0.0239}, "null_cells": 0, "values_lost": 4, "values_lost_by_column": {"age": 2, "town": 2}, "secret_id": "46e37128f0e9eba8", "files": {"codebook.json": "63d9c8b471d57f39befe37cb72f7c93a49505209eb4302cf95587f1afcaefdce", "data/part-00000.parquet": "d3a7b00d52d069113e2ccf7c4c10ae5e8b9866e8e630cc625561180c3e4e2379", "resolution_vectors.parquet": "e80d1351947e2349f4bc8d00d887d5b07a78dd2ce25dbf930801528e71ad4b26"}, "withheld_rows": 0, "series": null, "loss": 0.4444444444444444, "cost_by_column": {"age": 6, "town": 2}, "frozen_rows": 0, "departed_rows": 0, "newly_frozen_rows": 0, "erased_rows": 0, "source_version": null, "reidentifications": {"before": 5.0, "after": 3.0}, "household_reidentifications": null, "source_schema": null, "bound_is_claimed": false, "linked": null, "tables": {}, "fidelity": null, "outcome": null, "approval": null, "accepted": [], "new_rows": null, "new_loss": null}','/data/release');
CREATE TABLE kanon_schema (
	version INTEGER NOT NULL, 
	PRIMARY KEY (version)
);
INSERT INTO "kanon_schema" VALUES(2);
CREATE INDEX kanon_runs_by_time ON kanon_runs (dataset, time);
COMMIT;
