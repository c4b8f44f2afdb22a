import { createBuilder } from '../deploy/builds/builder.js';
import { createActiveDeploys } from '../deploy/pipeline/active-deploys.js';
import { createAppControls } from '../deploy/pipeline/app-controls.js';
import { createDeployer } from '../deploy/pipeline/deployer.js';
import { createGarbageCollector } from '../deploy/pipeline/garbage-collector.js';
import { createRepositoryMaintenance } from '../deploy/pipeline/repository-maintenance.js';
import { createTreeCheck } from '../deploy/pipeline/tree-limits.js';
import { createAbuseReports } from '../deploy/publish/abuse-reports.js';
import { createAnonymousSites } from '../deploy/publish/anonymous-sites.js';
import { createContentLookup } from '../deploy/publish/content-lookup.js';
import { createFork } from '../deploy/publish/fork.js';
import { createReleaseSourceReader } from '../deploy/publish/release-source.js';
import { openResumableUploads } from '../deploy/publish/resumable-uploads.js';
import { createUploader } from '../deploy/publish/uploader.js';
import { createGitService } from '../deploy/push/git-service.js';
import { createRunnableReleases } from '../deploy/runner/runnable-releases.js';
import { createRunner } from '../deploy/runner/runner.js';
import type { MachineModule } from '../machines/machines.js';
import type { ServerContext } from './context.js';
import type { Core } from './core.js';
import type { Services } from './services.js';
import type { Storage } from './storage.js';

/** Builds, the app runner, the deploy pipeline, and the two ways to start a deploy: `git push` and uploads. */
export type Deploy = Awaited<ReturnType<typeof openDeploy>>;

interface Dependencies {
  storage: Storage;
  core: Core;
  services: Services;
  machineModule: MachineModule;
}

export async function openDeploy(context: ServerContext, { storage, core, services, machineModule }: Dependencies) {
  const { config, limits, addresses, meters, log, cleanup } = context;
  const { db, changes, locks, blobs, compressedBlobs, manifests, git, repositories } = storage;
  const { audit, permissions, apps, previews, releases, appVariables, appLogs } = core;
  const { certificates, siteServices } = services;
  const { workloads, machineHost, fleet, environments } = machineModule;

  const runnableReleases = createRunnableReleases({ db, appVariables });
  const runner = createRunner({
    workloads,
    machineHost,
    fleet,
    environments,
    blobs,
    appLogs,
    runnableReleases,
    addresses,
    limits,
    log,
  });
  const builder = createBuilder({ workloads, machineHost, fleet, environments, limits, meters, log });
  const garbageCollector = createGarbageCollector({
    db,
    locks,
    blobs,
    manifests,
    compressedBlobs,
    workloads,
    repositories,
    limits,
    log,
  });
  const repositoryMaintenance = createRepositoryMaintenance({ db, apps, blobs, repositories, limits, log });
  cleanup.add(() =>
    Promise.all([runner.close(), builder.idle(), garbageCollector.close(), repositoryMaintenance.close()]),
  );

  const checkTree = createTreeCheck({ limits });
  const activeDeploys = createActiveDeploys();
  const deployer = createDeployer({
    appLogs,
    appVariables,
    repositories,
    activeDeploys,
    garbageCollector,
    certificates,
    db,
    releases,
    runner,
    workloads,
    blobs,
    manifests,
    compressedBlobs,
    checkTree,
    locks,
    git,
    siteServices,
    builder,
    apps,
    machineHost,
    addresses,
    limits,
    meters,
    log,
  });
  const appControls = createAppControls({
    apps,
    previews,
    releases,
    appVariables,
    appLogs,
    runnableReleases,
    runner,
    builder,
    workloads,
    machineHost,
    activeDeploys,
    deployer,
    addresses,
  });
  const gitService = createGitService({
    apps,
    releases,
    repositoryMaintenance,
    audit,
    git,
    blobs,
    repositories,
    checkTree,
    permissions,
    previews,
    deployer,
    appControls,
    activeDeploys,
    addresses,
    limits,
    log,
  });

  const resumableUploads = await openResumableUploads({ db, locks, blobs, storage: config.storage, limits });
  const lookUpContent = createContentLookup({ apps, releases, manifests, blobs, resumableUploads, git, repositories });
  const uploader = createUploader({
    apps,
    releases,
    deployer,
    repositoryMaintenance,
    lookUpContent,
    resumableUploads,
    locks,
    git,
    repositories,
    blobs,
    checkTree,
    limits,
  });

  return {
    runner,
    garbageCollector,
    activeDeploys,
    deployer,
    appControls,
    gitService,
    resumableUploads,
    uploader,
    anonymousSites: createAnonymousSites({ db, changes, apps, appControls, uploader, limits }),
    releaseSources: createReleaseSourceReader({ releases, git, repositories, limits }),
    fork: createFork({ apps, releases, deployer, repositoryMaintenance, git, repositories }),
    abuseReports: createAbuseReports({ db, changes, audit }),
  };
}
