"""The Celery application, its tasks, and what keeps a worker and its queue in order."""
