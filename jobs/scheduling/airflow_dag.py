"""The nightly job as an Airflow 3 DAG. A refusal by the gate shows as a skipped task."""

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

with DAG("ecg_retraining", schedule="30 2 * * *", catchup=False, max_active_runs=1):
    BashOperator(
        task_id="run",
        # Status 3 means that the run was done, though some recordings could not be read.
        bash_command="featurestore run /opt/ecg/nightly.toml; s=$?; exit $(( s == 3 ? 0 : s ))",
        skip_on_exit_code=4,
    )
