# For teams with a Prefect work pool of their own. Install polar-sepsis where the pool's workers run, set the pool,
# the paths and the schedule below, and then: prefect deploy --name weekly
name: polar-sepsis
prefect-version: 3.9.8

# The code comes from the installed package, so there is nothing to fetch.
pull: []

deployments:
  - name: weekly
    entrypoint: polar_launcher.scheduled_study
    concurrency_limit: 1
    schedules:
      - cron: "0 2 * * 1"
        timezone: UTC
    parameters:
      source: /data/mimic-iii
      out: /results/weekly
      settings:
        splits: 200
    work_pool:
      name: polar
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
