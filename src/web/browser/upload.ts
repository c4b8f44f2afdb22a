/** Publishes the files that are dropped on the page or chosen in its file picker, and shows the upload's progress. */
import { find, findAll, formatCount } from './dom.js';
import { escapeInvisible } from './escape-invisible.js';
import { IGNORED_UPLOAD_PATHS } from './ignored-paths.js';

type PickedFile = [path: string, file: File];

async function* filesIn(entry: FileSystemEntry): AsyncGenerator<PickedFile> {
  if (IGNORED_UPLOAD_PATHS.test(entry.fullPath)) return;
  if (entry.isFile) {
    const file = await new Promise<File>((resolve, reject) => (entry as FileSystemFileEntry).file(resolve, reject));
    return yield [entry.fullPath.slice(1), file];
  }
  const reader = (entry as FileSystemDirectoryEntry).createReader();
  // `readEntries` returns entries in batches (100 in Chrome), so call it until it returns none.
  for (;;) {
    const batch = await new Promise<FileSystemEntry[]>((resolve, reject) => reader.readEntries(resolve, reject));
    if (batch.length === 0) return;
    for (const each of batch) yield* filesIn(each);
  }
}

/**
 * Lists the dropped files. The entries are read before the first `await`, because they become unavailable once the drop
 * event ends.
 */
async function readDroppedFiles({ items, files }: DataTransfer): Promise<PickedFile[]> {
  const entries = [...items].flatMap((item) => item.webkitGetAsEntry() ?? []);
  const picked: PickedFile[] = entries.length > 0 ? [] : [...files].map((file) => [file.name, file]);
  for (const entry of entries) for await (const each of filesIn(entry)) picked.push(each);
  return picked;
}

function setUpUploadForm(form: HTMLFormElement): void {
  const [zone, statusLine, problem] = [find('.drop', form), find('[role=status]', form), find('[role=alert]', form)];
  const progress = find<HTMLProgressElement>('progress', form);

  function fail(lines: string[]): void {
    find('pre', problem).textContent = escapeInvisible(lines.join('\n'));
    [problem.hidden, progress.hidden, statusLine.textContent, form.ariaBusy] = [false, true, '', null];
  }

  function send(picked: PickedFile[]): void {
    const body = new FormData(form);
    body.delete('file');
    for (const [path, file] of picked) body.append('file', file, path);
    const request = Object.assign(new XMLHttpRequest(), { responseType: 'json' });
    request.upload.addEventListener('progress', ({ loaded, total }) => {
      Object.assign(progress, { max: total, value: loaded });
      statusLine.textContent = `Sending ${formatCount(picked.length, 'file')}: ${Math.floor((100 * loaded) / total)}%`;
    });
    request.upload.addEventListener('load', () => {
      progress.removeAttribute('value');
      statusLine.textContent = 'Deploying…';
    });
    request.addEventListener('loadend', () => {
      const { location: next, lines = ['The upload did not finish. Reload the page, and try again.'] } =
        request.response ?? {};
      if (next) location.assign(next);
      else fail(lines);
    });
    request.open('POST', form.action);
    request.setRequestHeader('accept', 'application/json');
    request.send(body);
  }

  async function publish(picking: Promise<PickedFile[]>): Promise<void> {
    if (form.ariaBusy === 'true') return;
    [problem.hidden, progress.hidden, statusLine.textContent, form.ariaBusy] = [true, false, 'Reading…', 'true'];
    const picked = await picking.catch(() => undefined);
    if (picked?.length) send(picked);
    else
      fail([
        picked
          ? 'There are no files to upload. .git, node_modules and .env are left out.'
          : 'The files could not be read. Try uploading them as a zip.',
      ]);
  }

  for (const input of findAll<HTMLInputElement>('[type=file]', form)) {
    input.addEventListener('change', () => {
      const picked = [...(input.files ?? [])].map((file): PickedFile => [file.webkitRelativePath || file.name, file]);
      input.value = '';
      void publish(Promise.resolve(picked.filter(([path]) => !IGNORED_UPLOAD_PATHS.test(path))));
    });
  }
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    event.stopPropagation();
  });
  for (const type of ['dragover', 'dragleave', 'drop'])
    zone.addEventListener(type, () => zone.classList.toggle('over', type === 'dragover'));
  zone.addEventListener('drop', ({ dataTransfer }) => dataTransfer && publish(readDroppedFiles(dataTransfer)));
  // Ignore files that are dropped outside the drop zone. The browser would otherwise open the file in place of this
  // page.
  for (const type of ['dragover', 'drop'] as const)
    addEventListener(type, (event) => event.dataTransfer?.types.includes('Files') && event.preventDefault());
}

findAll<HTMLFormElement>('form.upload').forEach(setUpUploadForm);
